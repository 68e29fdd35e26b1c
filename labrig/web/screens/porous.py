"""The porous pipe screen: a form that solves a design, and saves it as an ordinary design file."""

import re
import threading
from collections.abc import Iterable, MutableMapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field
from starlette.responses import Response
lazy import tomlkit

from labrig.api.analysis import reduce
from labrig.api.loading import RUN_SUFFIXES, is_session
from labrig.api.porous import build_solution, validate_design
from labrig.core.diagnostics import InputError, Location, add_error_location, convert_os_errors, format_name_suggestion
from labrig.core.files import DEFAULT_FORMAT_VERSION, TomlTable, read_toml, validate_table
from labrig.core.messages import FormattedNumber, Message
from labrig.importers.recipe import Recipe
from labrig.porous.design import DESIGN_QUANTITIES, KEY_TITLES, DesignFile
from labrig.porous.output import build_piezometer_columns, build_pipe_chart, format_results, write_profile_csv
from labrig.porous.solution import Solution
from labrig.presentation.charts.model import as_json
from labrig.protocol.rig import NumberOrText
from labrig.reduction.result import Result
from labrig.web.file_access import create_temporary_directory, render_attachment, resolve_protocol_name, resolve_recipe
from labrig.web.requests import (
    Endpoint,
    PageRequest,
    build_created_response,
)
from labrig.web.views.localization import View
from labrig.web.views.results import build_quantity_view
from labrig.web.workspace import TOML_SUFFIXES, Library, Workspace, check_version, read_versioned_text, write_file
lazy from labrig.presentation.charts.rendering import save

_MAX_SEGMENT_COUNT = 5000
_MAX_PIEZOMETER_COUNT = 200
_IDENTIFYING_KEYS = {"mode", "wall_coefficient", "wall_run"}  # any of these identifies a design file
_TEXT_KEYS = {"title", "mode", "vary", "wall_run"}  # their values are never numbers
_NUMBER_PATTERN = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]{1,15})?")
_DEFAULT_WALL_PROTOCOL = "porous-wall"
_DOWNLOAD_FORMATS = ("csv", "png", "svg", "pdf")
_solve_lock = threading.Lock()  # concurrent solvers would starve the meters' threads
_save_lock = threading.Lock()

ShortText = Annotated[NumberOrText, Field(max_length=500)]


class _PiezometerForm(TomlTable):
    position: ShortText = ""
    level: ShortText = ""


class _MeasuredForm(TomlTable):
    outside_level: ShortText = ""
    band: ShortText = ""
    piezometers: Annotated[tuple[_PiezometerForm, ...], Field(max_length=_MAX_PIEZOMETER_COUNT)] = ()


class DesignForm(TomlTable):
    """A design's keys as the user typed them. An empty value means that the key is absent."""

    keys: dict[str, ShortText] = {}
    measured: _MeasuredForm = _MeasuredForm()

    def to_tables(self) -> dict[str, Any]:
        """Convert the form to the TOML tables of a design file."""
        allowed_keys = [key for key in DesignFile.model_fields if key != "measured"]
        for key in self.keys.keys() - allowed_keys:
            raise InputError(
                "unknown-key",
                "labrig does not know this key.",
                format_name_suggestion(key, allowed_keys),
                Location(key=key),
            )
        texts = {key: self.keys.get(key, "").strip() for key in allowed_keys}
        tables: dict[str, Any] = {key: _to_toml_value(key, text) for key, text in texts.items() if text}
        if self.measured.piezometers:
            tables["measured"] = {key: value for key, value in self.measured.model_dump(mode="json").items() if value}
        return tables


class DesignRequest(TomlTable):
    design: DesignForm
    version: ShortText = ""  # of the file when the form was opened; "" for a new design


@dataclass(frozen=True, slots=True)
class StoredDesign:
    """A design file. The defaults represent a file that does not exist yet."""

    text: str = f"format = {DEFAULT_FORMAT_VERSION}\n"
    version: str = ""
    form: DesignForm = field(default_factory=DesignForm)

    @classmethod
    def read(cls, path: Path) -> Self:
        tables = read_toml(path)
        with add_error_location(Location(path.name)):
            if not tables.keys() & _IDENTIFYING_KEYS:
                raise InputError(
                    "not-a-design",
                    "this is not the design of a porous pipe.",
                    "Copy a protocol, a rig or a recipe into the bench's folder yourself.",
                )
            measured = tables.pop("measured", {})
            form = validate_table(DesignForm, {"keys": tables, "measured": measured})
            form.to_tables()
        return cls(*read_versioned_text(path), form)

    def apply_form(self, form: DesignForm) -> str:
        """Return the file's text with the changes in `form`. Comments and unchanged keys are preserved."""
        document = tomlkit.parse(self.text)
        old_tables = self.form.to_tables()
        new_tables = form.to_tables()
        if "measured" in old_tables and "measured" in new_tables:
            _update_table(document["measured"], old_tables.pop("measured"), new_tables.pop("measured"))
        _update_table(document, old_tables, new_tables)
        return tomlkit.dumps(document)


def _list_designs(request: PageRequest) -> View:
    designs = []
    for path in request.workspace.list_files(TOML_SUFFIXES):
        with suppress(InputError):  # the start screen reports invalid TOML files
            tables = read_toml(path)
            if tables.keys() & _IDENTIFYING_KEYS:
                designs.append({"name": path.name, "title": str(tables.get("title", ""))})
    quantities = {name: build_quantity_view(quantity) for name, quantity in DESIGN_QUANTITIES.items()}
    fields = {name: quantities.get(name, {}) | {"title": title} for name, title in KEY_TITLES.items()}
    return {"designs": designs, "fields": fields}


def _get_form(request: PageRequest) -> View:
    stored = StoredDesign.read(request.resolve_path(TOML_SUFFIXES))
    return {"design": stored.form.model_dump(), "version": stored.version}


def _solve_design(request: PageRequest) -> Response | View:
    """Send the solution or the errors by field. With the query parameter `format`, send the solution as a file."""
    workspace = request.workspace
    language = request.language
    output_format = request.get_output_format(_DOWNLOAD_FORMATS)
    tables = request.parse_body(DesignRequest).design.to_tables()
    errors = _validate_tables(workspace, tables)
    solution = None
    if not errors:
        if "wall_run" in tables:
            tables["wall_run"] = workspace.resolve_path(tables["wall_run"], RUN_SUFFIXES)
        try:
            with _solve_lock:
                solution = build_solution(None, tables, partial(_reduce_wall_run, request.library))
        except InputError as error:
            errors = [error]
    if not output_format:
        return {"refusals": _group_by_field(errors), "solution": solution and _build_solution_view(solution, language)}
    if not solution:
        raise errors[0]
    return render_attachment(workspace, f"porous-pipe.{output_format}", partial(_write_solution, solution, language))


def _save_design(request: PageRequest) -> View:
    """Save a valid design, even if it has no solution. It replaces only the file version that it was edited from."""
    body = request.parse_body(DesignRequest)
    path = request.resolve_path(TOML_SUFFIXES)
    with _save_lock:
        check_version(path, body.version)
        stored = StoredDesign.read(path) if body.version else StoredDesign()
        if errors := _validate_tables(request.workspace, body.design.to_tables()):
            return {"saved": False, "refusals": _group_by_field(errors)}
        write_file(path, stored.apply_form(body.design).encode())
        return {"saved": True, "refusals": {}, "version": StoredDesign.read(path).version}


def _save_upload(request: PageRequest) -> Response:
    """Save an uploaded design. Other TOML files are rejected: a rig or a protocol could name any port or file."""
    workspace = request.workspace
    name = request.resolve_path(TOML_SUFFIXES).name
    with convert_os_errors(workspace.root), create_temporary_directory(workspace) as directory:
        temporary_path = Path(directory, name)
        temporary_path.write_bytes(request.body)
        try:
            StoredDesign.read(temporary_path)
        except InputError as error:
            raise error.with_changes(location=replace(error.location, file=name)) from None
    return build_created_response(workspace.save_upload(name, request.body, TOML_SUFFIXES))


def _validate_tables(workspace: Workspace, tables: dict[str, Any]) -> list[InputError]:
    errors = validate_design(tables)
    segment_count = tables.get("segments", 1)
    wall_run = tables.get("wall_run")
    if not (isinstance(segment_count, int) and 1 <= segment_count <= _MAX_SEGMENT_COUNT):
        cause = Message("the page takes a whole number from 1 to {most}.", most=_MAX_SEGMENT_COUNT)
        remedy = Message("Leave it empty, and labrig chooses.")
        errors.append(InputError("value-out-of-range", cause, remedy, Location(key="segments")))
    if wall_run and wall_run not in [path.name for path in workspace.list_files(RUN_SUFFIXES)]:
        cause = Message('there is no sheet or session "{name}" in the folder.', name=wall_run)
        remedy = Message("Drop it on the start page.")
        errors.append(InputError("file-not-found", cause, remedy, Location(key="wall_run")))
    return errors


def _reduce_wall_run(library: Library, path: Path) -> Result:
    """Reduce the wall's test, using only a protocol of the workspace's library."""
    if is_session(path):
        return reduce(path)
    recipe = Recipe(protocol=resolve_protocol_name(library, path, Recipe()) or _DEFAULT_WALL_PROTOCOL)
    return reduce(path, recipe=resolve_recipe(library, path, recipe))


def _group_by_field(errors: Iterable[InputError]) -> dict[str, InputError]:
    """Index `errors` by their location's key, which is the name of a field, or "" for the whole form."""
    return {
        error.location.key: error.from_diagnostics(
            replace(diagnostic, location=replace(diagnostic.location, file="", key=""))
            for diagnostic in error.diagnostics
        )
        for error in errors
    }


def _build_solution_view(solution: Solution, language: str) -> View:
    columns = build_piezometer_columns(solution.comparison) if solution.comparison else []
    return {
        "answers": [
            {"name": name, "title": title, "value": value} for name, (title, value) in format_results(solution).items()
        ],
        "uncertain": any(result.u[0] for result in solution.results.values()),
        "figure": as_json(build_pipe_chart(solution), language) | {"heading": ""},
        "piezometers": [
            {"title": title, "unit": Message(unit), "cells": list(map(FormattedNumber, cells))}
            for title, unit, *cells in columns
        ],
        "warnings": list(solution.warnings),
        "assumptions": list(solution.assumptions),
    }


def _write_solution(solution: Solution, language: str, path: Path) -> None:
    if path.suffix == ".csv":
        write_profile_csv(solution, path)
    else:
        save(build_pipe_chart(solution), path, language)


def _update_table(table: MutableMapping[str, Any], old_values: dict[str, Any], new_values: dict[str, Any]) -> None:
    for key in old_values.keys() - new_values.keys():
        del table[key]
    for key, value in new_values.items():
        if value != old_values.get(key):
            table[key] = value


def _to_toml_value(key: str, text: str) -> str | float:
    if key in _TEXT_KEYS or not _NUMBER_PATTERN.fullmatch(text):
        return text
    return float(text) if "." in text else int(text)


ENDPOINTS = [
    Endpoint("GET", "/api/designs", _list_designs),
    Endpoint("POST", "/api/designs", _solve_design),
    Endpoint("GET", "/api/designs/{name}", _get_form),
    Endpoint("PUT", "/api/designs/{name}", _save_design),
    Endpoint("PUT", "/api/design-files/{name}", _save_upload),
]
