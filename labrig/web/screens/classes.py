"""The class screen: many sheets and sessions, with the same summaries and issues as the class report."""

import math
import re
import threading
import time
from collections.abc import Iterator
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from starlette.responses import Response

from labrig.api.batch import iter_outcomes, split_outcomes
from labrig.api.engine import compare_runs, reduce_run
from labrig.api.loading import RUN_SUFFIXES, is_session, load_run
from labrig.api.overrides import Overrides
from labrig.core.diagnostics import InputError
from labrig.core.files import TomlTable
from labrig.core.messages import Message, join_messages, translate
from labrig.importers.grid import MAX_FILE_BYTES
from labrig.importers.recipe import Recipe
from labrig.presentation.charts.model import as_json
from labrig.presentation.report.run_summary import RunSummary, summarize_run
from labrig.reduction.comparisons import AGREES, DISAGREES, INCONCLUSIVE
from labrig.runs.run import Run
from labrig.web.file_access import render_attachment, resolve_protocol_name, resolve_recipe, serialize_recipe
from labrig.web.requests import (
    Endpoint,
    PageRequest,
    build_created_response,
)
from labrig.web.views.localization import View, omit_file
from labrig.web.workspace import CLASS_SEPARATOR, MAX_CLASS_FILE_COUNT, Workspace, get_file_fingerprint
lazy from labrig.api.reports import load_title_fields, report, write_document
lazy from labrig.presentation.report.class_report import ClassReport
lazy from labrig.presentation.spreadsheet_export import build_worksheets, write_worksheets

_DOWNLOAD_NAMES = {  # by the query parameter `format`
    "pdf": "report.pdf",
    "docx": "report.docx",
    "html": "report.html",
    "table": "table.xlsx",
    "xlsx": "results.xlsx",
    "study": "study.pdf",
}
_MAX_ERROR_COUNT = 3  # per file; the sheet screen shows all
_TIME_SLICE_SECONDS = 1.0  # of work per request, so that the page can show progress
_reduction_lock = threading.Lock()


class ClassRequest(TomlTable):
    """How to read a class's sheets. A session is read as it was recorded."""

    recipe: str = ""  # the name of a saved recipe
    protocol: str = ""  # for the sheets that name none
    own: dict[str, Recipe] = {}  # by qualified file name: recipes from the sheet screen


class ClassBatch:
    """The files of the requested class, and their outcomes under its settings. The empty name selects the workspace."""

    def __init__(self, request: PageRequest) -> None:
        self.settings = settings = request.parse_body(ClassRequest)
        self.name = request.name
        self.library = request.library
        self.language = request.language
        paths = request.workspace.get_class_workspace(self.name).list_files(RUN_SUFFIXES, include_invalid_names=True)
        self.paths = sorted(paths, key=_build_natural_sort_key)
        self.outcomes: dict[Path, RunSummary | InputError] = {}
        if len(self.paths) > MAX_CLASS_FILE_COUNT:
            raise _create_file_count_error()
        if settings.recipe and settings.recipe not in self.library.recipes:
            raise InputError(
                "unknown-recipe", 'there is no recipe "{name}" here.', "Reload the page.", name=settings.recipe
            )
        if settings.protocol:
            self.library.get_protocol(settings.protocol)
        library_fingerprints = (get_file_fingerprint(path) for path in self.library.sources.values() if path.suffix)
        self._cache, self._recipes = _get_caches(self.name, settings.recipe, settings.protocol, *library_fingerprints)

    def reduce_pending(self, timeout_seconds: float = math.inf) -> None:
        """Fill `outcomes` from the cache, and reduce new or changed files for about `timeout_seconds`."""
        with _reduction_lock:
            deadline = time.monotonic() + timeout_seconds
            keys = {path: (get_file_fingerprint(path), self._get_own_recipe(path)) for path in self.paths}
            pending_paths = [path for path in self.paths if self._cache.get(path, [None])[0] != keys[path]]
            for path in pending_paths:
                self._cache.pop(path, None)
            for path, outcome in iter_outcomes(self._summarize_file, pending_paths):
                self._cache[path] = keys[path], outcome
                if time.monotonic() > deadline:
                    break
            self.outcomes = {path: self._cache[path][1] for path in self.paths if path in self._cache}

    def build_report(self) -> ClassReport:
        summaries, errors = split_outcomes(self.outcomes.items())
        return ClassReport(summaries, errors, [], self.language)

    def build_file_view(self, source: str) -> View:
        path = Path(source)
        recipe = self._recipes[path].model_dump(mode="json", exclude_defaults=True)
        return {"name": self._get_qualified_name(path), "title": path.name, "recipe": recipe}

    def iter_runs(self) -> Iterator[Run]:
        """Load the files that were reduced. Their sources omit the directory, which a download must not reveal."""
        for path, outcome in self.outcomes.items():
            if isinstance(outcome, RunSummary):
                run = self._load_run(path)
                run.source = path.name
                yield run

    def _summarize_file(self, path: Path) -> RunSummary:
        self._recipes[path] = Recipe()  # stays if the selection fails
        if not is_session(path):
            self._recipes[path] = self._select_recipe(path)
        return summarize_run(reduce_run(self._load_run(path)))

    def _load_run(self, path: Path) -> Run:
        return load_run(path, Overrides(recipe=resolve_recipe(self.library, path, self._recipes[path])))

    def _select_recipe(self, path: Path) -> Recipe:
        """Select the sheet's own recipe, or else the class's, unless the sheet names another experiment."""
        library = self.library
        settings = self.settings
        if recipe := self._get_own_recipe(path):
            protocol_name = resolve_protocol_name(library, path, recipe)
        else:
            saved_recipe = library.recipes.get(settings.recipe, Recipe())
            recipe = Recipe.from_options(serialize_recipe(library, saved_recipe))
            declared_name = resolve_protocol_name(library, path, Recipe(encoding=recipe.encoding))
            protocol_name = recipe.protocol or declared_name
            base_names = library.get_protocol(recipe.protocol).include_order if recipe.protocol else ()
            if declared_name not in (None, protocol_name, *base_names):
                return Recipe(protocol=declared_name)
        return recipe.model_copy(update={"protocol": protocol_name or settings.protocol or None})

    def _get_own_recipe(self, path: Path) -> Recipe | None:
        return self.settings.own.get(self._get_qualified_name(path))

    def _get_qualified_name(self, path: Path) -> str:
        """Return the name by which the other screens open `path`."""
        return f"{self.name}{CLASS_SEPARATOR}{path.name}" if self.name else path.name


def build_class_view(batch: ClassBatch) -> View:
    class_report = batch.build_report()
    translate_text = class_report.localizer.translate_text

    def build_run_view(number: int, run: RunSummary) -> View:
        return batch.build_file_view(run.source) | {
            "number": number,
            "synthetic": run.synthetic,
            "points": run.points,
            "answer": translate_text(run.details.result_text),
            "lower_bound": run.details.is_lower_bound,
            "difference": translate_text(run.details.deviations.format_range()),
            "verdicts": {AGREES: run.agree, INCONCLUSIVE: run.inconclusive, DISAGREES: run.disagree},
            "doubts": list(map(translate_text, class_report.issues_by_source.get(run.source, []))),
        }

    experiments = []
    for (protocol_name, title), runs in sorted(class_report.experiments.items(), key=lambda item: -len(item[1])):
        chart = class_report.build_chart(runs)
        run_views = [build_run_view(number, run) for number, run in runs.items()]
        figure = chart and as_json(chart, batch.language)
        experiments.append(
            {"protocol": protocol_name, "title": translate_text(title), "figure": figure, "runs": run_views}
        )
    failed_files = [
        batch.build_file_view(source) | {"problem": translate_text(_describe_error(error, Path(source)))}
        for source, error in class_report.errors.items()
    ]
    return {"experiments": experiments, "refused": failed_files}


def _post_class(request: PageRequest) -> Response | View:
    """Send the download that `format` selects. Without it, send the progress, and the view once it is complete."""
    batch = ClassBatch(request)
    if output_format := request.get_output_format(_DOWNLOAD_NAMES):
        batch.reduce_pending()
        write = partial(_write_download, batch, output_format, request.query.get("of", ""))
        return render_attachment(request.workspace, f"{batch.name or 'class'}-{_DOWNLOAD_NAMES[output_format]}", write)
    batch.reduce_pending(_TIME_SLICE_SECONDS)
    view = build_class_view(batch) if len(batch.outcomes) == len(batch.paths) else {}
    return {"done": len(batch.outcomes), "total": len(batch.paths)} | view


def _list_classes(request: PageRequest) -> View:
    workspace = request.workspace
    return {"classes": [{"name": name, "files": _count_files(workspace, name)} for name in workspace.list_classes()]}


def _create_class(request: PageRequest) -> Response:
    return build_created_response(request.workspace.create_class(request.name))


def _save_run(request: PageRequest) -> Response:
    class_name = request.name.rpartition(CLASS_SEPARATOR)[0]
    if class_name and _count_files(request.workspace, class_name) >= MAX_CLASS_FILE_COUNT:
        raise _create_file_count_error()
    return build_created_response(request.workspace.save_upload(request.name, request.body, RUN_SUFFIXES))


def _count_files(workspace: Workspace, class_name: str) -> int:
    paths = workspace.get_class_workspace(class_name).root.glob("[!.]*")
    return sum(path.suffix.lower() in RUN_SUFFIXES for path in paths)


def _write_download(batch: ClassBatch, output_format: str, protocol_name: str, path: Path) -> None:
    """Write one download to `path`. A study has all the runs of the same kind as the protocol `protocol_name`."""
    if all(isinstance(outcome, InputError) for outcome in batch.outcomes.values()):
        raise InputError("no-results", "no file of this class gives results yet.")
    if output_format == "table":
        write_worksheets(path, [{translate(Message("Class"), batch.language): _build_class_table(batch)}])
    elif output_format == "xlsx":
        write_worksheets(path, [build_worksheets(reduce_run(run)) for run in batch.iter_runs()])
    elif output_format == "study":
        unique_runs = {run.sha256 or run.source: run for run in batch.iter_runs()}.values()
        kinds = {run.protocol.study_kind for run in unique_runs if run.protocol.name == protocol_name}
        if not kinds:
            raise InputError("unknown-protocol", 'there is no protocol "{name}" here.', name=protocol_name)
        report(
            compare_runs([run for run in unique_runs if run.protocol.study_kind in kinds]), path, lang=batch.language
        )
    else:
        write_document(partial(batch.build_report().build_document, load_title_fields(None)), path, None)


def _build_class_table(batch: ClassBatch) -> dict[str, list[Any]]:
    """Build the columns of a worksheet that has one row per file, as the screen does."""
    view = build_class_view(batch)
    notes = {"synthetic": Message("synthetic data"), "lower_bound": Message("± is only a lower bound")}
    rows = [
        {
            Message("Experiment"): experiment["title"],
            Message("Run no."): run["number"],
            Message("File"): run["title"],
            Message("Points"): run["points"],
            Message("Main result"): run["answer"],
            Message("Difference, %"): run["difference"],
            Message("Agree"): run["verdicts"][AGREES],
            Message("Inconclusive"): run["verdicts"][INCONCLUSIVE],
            Message("Disagree"): run["verdicts"][DISAGREES],
            Message("Needs a look"): " ".join(run["doubts"]),
            Message("Note"): "; ".join(translate(note, batch.language) for key, note in notes.items() if run[key]),
        }
        for experiment in view["experiments"]
        for run in experiment["runs"]
    ]
    rows += [{Message("File"): file["title"], Message("Needs a look"): file["problem"]} for file in view["refused"]]
    return {translate(heading, batch.language): [row.get(heading, "") for row in rows] for heading in rows[0]}


def _describe_error(error: InputError, path: Path) -> Message:
    messages: list[str] = [diagnostic.message for diagnostic in omit_file(error.diagnostics, path)]
    if len(messages) > _MAX_ERROR_COUNT:
        messages[_MAX_ERROR_COUNT:] = ["…"]
    return join_messages(messages, " ")


def _create_file_count_error() -> InputError:
    return InputError(
        "too-many-files", "a class may have {count} files.", "Take it in parts.", count=MAX_CLASS_FILE_COUNT
    )


@lru_cache(maxsize=4)
def _get_caches(*_key: object) -> tuple[dict[Path, tuple[object, RunSummary | InputError]], dict[Path, Recipe]]:
    """Return the caches of one class and its settings: each file's key with its outcome, and each file's recipe."""
    return {}, {}


def _build_natural_sort_key(path: Path) -> str:
    """Pad the numbers in the name, so that "group 2" sorts before "group 10"."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(9), path.name.casefold())


ENDPOINTS = [
    Endpoint("GET", "/api/classes", _list_classes),
    Endpoint("POST", "/api/classes", _post_class),
    Endpoint("POST", "/api/classes/{name}", _post_class),
    Endpoint("PUT", "/api/classes/{name}", _create_class, 0),
    Endpoint("PUT", "/api/runs/{name}", _save_run, MAX_FILE_BYTES),
]
