"""The names that the manual shows must keep working, and no name may become public unnoticed.

public_surface.txt has one line per documented name.
"""

import inspect
import json
import re
from pathlib import Path
from typing import get_args

import labrig
from labrig.api.batch import ClassWarning
from labrig.api.overrides import Options
from labrig.cli.app import application
from labrig.core.files import TomlTable, list_built_in_names
from labrig.importers.recipe import Recipe
from labrig.porous.design import DesignFile
from labrig.protocol.includes import collect_built_in_entries
from labrig.protocol.instrument import Instrument
from labrig.protocol.quantities import load_all_quantities
from labrig.protocol.rig import Rig
from labrig.protocol.schema import ProtocolFile
from labrig.web.actions import ActionRequest, NewSessionRequest
from labrig.web.routes import Routes
from labrig.web.sessions import SessionManager
from labrig.web.workspace import Workspace

SURFACE_PATH = Path(__file__).with_name("public_surface.txt")
ROOT = Path(__file__).parent.parent
ANALYSIS_ATTRIBUTES = ("table", "to_dict", "checks", "disagrees", "fits", "assumptions", "warnings")
FILE_MODELS = {
    "driver": Instrument,
    "protocol": ProtocolFile,
    "rig": Rig,
    "recipe": Recipe,
    "design": DesignFile,
    "action": ActionRequest,
    "new-session": NewSessionRequest,
}

# Each generator below yields pairs of a line of public_surface.txt and the name by which the manual would show it.


def collect_documented_names():
    """Collect the identifiers, flags and routes in the manual's code spans and code blocks."""
    pages = [ROOT / "README.md", *(path for path in (ROOT / "docs").rglob("*.md") if path.stem != "architecture")]
    code = "\n".join(*re.findall(r"(?s)```.*?```|`[^`]+`", page.read_text("utf-8")) for page in pages)
    return {*re.findall(r"[\w-]+", code), *re.findall(r"\w+", code), *re.findall(r"[A-Z]+ /api/[\w/-]+", code)}


def iter_commands(command, path="labrig"):
    yield path, path.split()[-1]
    options = [parameter for parameter in command.params if parameter.param_type_name == "option"]
    yield from ((f"{path} {flag}", flag) for option in options for flag in option.opts)
    for name in command.list_commands(None) if hasattr(command, "list_commands") else ():
        yield from iter_commands(command.get_command(None, name), f"{path} {name}")


def iter_parameters(owner, name, function):
    yield f"python {owner}.{name}", name
    for index, parameter in enumerate(inspect.signature(function).parameters.values()):
        position = "" if parameter.kind is parameter.KEYWORD_ONLY else f" at {index}"
        requirement = " required" if parameter.default is parameter.empty else ""
        if "VAR" not in parameter.kind.name:
            yield f"python {owner}.{name}({parameter.name}{position}{requirement})", parameter.name


def iter_python_names(result, study, porous_result, class_results):
    for name in labrig.__all__:
        value = getattr(labrig, name)
        yield f"python labrig.{name}", "labrig"  # the manual declares all of `labrig.__all__` public
        if inspect.isfunction(value):
            yield from iter_parameters("labrig", name, value)
    yield from ((f"python option {name}", name) for name in Options.__optional_keys__)
    for name, method in inspect.getmembers(labrig.Session, inspect.isfunction):
        if not name.startswith("_"):
            yield from iter_parameters("Session", name, method)
    attributes = [
        (result, ANALYSIS_ATTRIBUTES),
        (study, (*ANALYSIS_ATTRIBUTES, "results")),
        (porous_result, [name for name in dir(porous_result) if not name.startswith("_")]),
        (study.checks[0], ("reference", "label", "quantity", "value", "expected", "U95", "band", "verdict")),
        (study.fits[0], ("name", "published", "parameters")),
        (study.fits[0].parameters["m"], ("value", "u", "dof", "U95", "limit")),
        (study.warnings[0], ("code", "message")),
        (class_results, ("files", "runs", "errors", "warnings", "table", "disagrees")),
        (class_results.runs[0], (*class_results.table, "kept")),
        (ClassWarning("code", "cause"), ("code", "message", "sources")),
        (labrig.ClassReports([], {}, {}, []), ("files", "reports", "errors", "warnings")),
        (labrig.ClassOverview(Path(), [], {}, {}), ("path", "files", "doubts", "errors")),
        (labrig.InputError("code", "cause"), ("place", "cause", "remedy")),
    ]
    for value, names in attributes:
        yield from ((f"python {type(value).__name__}.{name}", name) for name in names if hasattr(value, name))


def iter_json_keys(node, path):
    """Yield the keys of a JSON document. All results, and all estimates, share one path."""
    if isinstance(node, list):
        for item in node:
            yield from iter_json_keys(item, path)
    elif isinstance(node, dict):
        for key, value in node.items():
            yield f"json {path}.{key}", key
            child_path = "estimate" if isinstance(value, dict) and "U95" in value else f"{path}.{key}"
            yield from iter_json_keys(value, "results" if key == "results" else child_path)


def iter_file_keys(model, path):
    for name, field in model.model_fields.items():
        yield f"key {path}.{name}", name
        if name != "copied":  # repeats the protocol's own keys
            yield from iter_nested_keys(field.annotation, f"{path}.{name}")


def iter_nested_keys(annotation, path):
    annotation = getattr(annotation, "__value__", annotation)  # of a type alias
    if inspect.isclass(annotation) and issubclass(annotation, TomlTable) and annotation is not Instrument:
        yield from iter_file_keys(annotation, path)
    for argument in get_args(annotation):
        if isinstance(argument, str):
            yield f"key {path} = {argument}", argument
        else:
            yield from iter_nested_keys(argument, path)


def iter_surface(cli, samples, directory):
    study, design = samples / "grid-study-synthetic", samples / "porous-collector.toml"
    runs = [samples / "air-friction-synthetic.jsonl", samples / "porous-wall-synthetic.csv", study, "missing.csv"]
    (directory / "frames.txt").write_text("\n1.2 Pa\n")
    json_commands = [
        ("reduce", *runs, "--set", "gravity=9.81 m/s2", "--monte-carlo", 1000),
        ("compare", study, "--set", "gravity=9.81 m/s2"),
        ("inspect", samples / "porous-wall-synthetic.csv"),
        ("porous", design),
        ("plan", "weir"),
        ("meter", "replay", "text", "frames.txt"),
    ]
    for arguments in json_commands:
        yield from iter_json_keys(json.loads(cli(*arguments, "--json").stdout), arguments[0])
    yield from iter_commands(application)
    result = labrig.reduce(runs[0], monte_carlo=1000)
    yield from iter_python_names(result, labrig.compare(study), labrig.solve_porous(design), labrig.reduce_each(study))
    for route in Routes(SessionManager(Workspace(directory), simulate=False), None, bool).build_routes():
        for method in getattr(route, "methods", ()):
            yield f"route {method} {route.path}", f"{method} {route.path.replace('{name}', 'NAME')}"
    for name, model in FILE_MODELS.items():
        yield from iter_file_keys(model, name)
    built_in_names = {kind: list_built_in_names(kind) for kind in ("drivers", "protocols")}
    built_in_names["reference"] = [*collect_built_in_entries("references"), *collect_built_in_entries("claims")]
    built_in_names["quantity"] = load_all_quantities()
    yield from ((f"{kind} {name}", name) for kind, names in built_in_names.items() for name in names)


def test_public_surface_equals_the_documented_names(cli, samples, tmp_path):
    surface, documented_names = dict(iter_surface(cli, samples, tmp_path)), collect_documented_names()
    documented_lines = {line for line, name in surface.items() if name in documented_names}
    (current_path := tmp_path / SURFACE_PATH.name).write_text("\n".join(sorted(documented_lines)) + "\n", "utf-8")
    listed_lines = set(SURFACE_PATH.read_text("utf-8").splitlines())
    assert sorted(listed_lines - surface.keys()) == [], "these names were released, and must keep working"
    assert sorted(listed_lines - documented_lines) == [], "the manual no longer shows these names"
    assert sorted(documented_lines - listed_lines) == [], f"if these names are public, copy {current_path}"
