"""Loads the corpus, runs its cases through the public API, and compares their output with the golden files.

Each line of `inputs/synthetic-AREA.jsonl` is one synthetic case: `name`, `source` (the file to reduce), `options`,
`text_files` (file name to content) and `binary_files` (file name to a file in `inputs/binary`).
`inputs/repository.jsonl` lists sample runs and frozen files by `path`, with the API `function` to call.
`golden/AREA.json.xz` maps each name to its normalized output; `python -m tests.corpus.regenerate` writes it.
"""

import json
import lzma
import math
import shutil
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import labrig

CORPUS_DIRECTORY = Path(__file__).resolve().parent
INPUT_DIRECTORY = CORPUS_DIRECTORY / "inputs"
REPOSITORY_ROOT = CORPUS_DIRECTORY.parents[1]
AREAS = sorted(path.stem for path in INPUT_DIRECTORY.glob("*.jsonl"))

# Prose, paths, hashes of files whose line endings depend on the platform, and `dof`, which U95 / u determines.
IGNORED_KEYS = {"message", "assumptions", "what", "title", "source", "sources", "sha256", "dof"}
RELATIVE_TOLERANCE = 1e-6
ABSOLUTE_TOLERANCE = 1e-14  # below the uncertainty of a permeability in m²
RESIDUE_TOLERANCE = 1e-9  # relative to the largest number of an estimate; absolute for DIMENSIONLESS_KEYS
ESTIMATE_KEYS = ("value", "expected", "u", "U95", "limit")
DIMENSIONLESS_KEYS = {"scatter", "correlation", "flow_error", "segment_error"}


def load_cases(area):
    with (INPUT_DIRECTORY / f"{area}.jsonl").open(encoding="utf-8") as file:
        return [json.loads(line) for line in file]


def get_golden_path(area):
    return CORPUS_DIRECTORY / "golden" / f"{area}.json.xz"


def load_golden(area):
    return json.loads(lzma.decompress(get_golden_path(area).read_bytes()))


def run_case(case):
    """Returns the normalized output of `case`."""
    if "path" in case:
        with chdir(REPOSITORY_ROOT):
            return call_api(getattr(labrig, case["function"]), case["path"], case["options"])
    with TemporaryDirectory() as directory, chdir(directory):
        for name, text in case.get("text_files", {}).items():
            Path(name).write_bytes(text.encode())
        for name, stored_name in case.get("binary_files", {}).items():
            shutil.copyfile(INPUT_DIRECTORY / "binary" / stored_name, name)
        return call_api(labrig.reduce, case["source"], case["options"])


def call_api(function, source, options):
    try:
        return normalize_output(function(source, **options).to_dict())
    except labrig.InputError as error:
        code = getattr(error, "code", None)
        return {"refused": True, "error_code": code} if code else {"refused": True}


def normalize_output(node):
    """Drops IGNORED_KEYS, rounds floats to 8 significant digits, and reduces warnings to their sorted unique codes."""
    if isinstance(node, dict):
        normalized = {key: normalize_output(value) for key, value in node.items() if not is_ignored(key, value)}
        if "warnings" in node:
            normalized["warnings"] = " ".join(sorted({warning["code"] for warning in node["warnings"]}))
        return normalized
    if isinstance(node, list | tuple):
        return [normalize_output(item) for item in node]
    return float(f"{node:.8g}") if isinstance(node, float) else node


def is_ignored(key, value):
    """A dict is never ignored: it is a result whose quantity has the name of an ignored key."""
    return key in IGNORED_KEYS and not isinstance(value, dict)


def compare_outputs(expected, actual):
    """Returns one line for each differing path. `error_code` is compared only if `expected` has it."""
    if "error_code" not in expected:
        actual = {key: value for key, value in actual.items() if key != "error_code"}
    if expected.get("refused") != actual.get("refused"):
        return [f"refused: expected {'refused' in expected}, got {'refused' in actual}"]
    return list(find_differences(expected, actual, "$", ABSOLUTE_TOLERANCE))


def find_differences(expected, actual, path, absolute_tolerance):
    if expected == actual:
        return
    if isinstance(expected, dict) and isinstance(actual, dict):
        for key in expected | actual:
            pair = expected.get(key, "<missing>"), actual.get(key, "<missing>")
            yield from find_differences(*pair, f"{path}.{key}", get_absolute_tolerance(expected, key))
    elif isinstance(expected, list) and isinstance(actual, list):
        if len(expected) != len(actual):
            yield f"{path}: expected {len(expected)} items, got {len(actual)}"
        for index, pair in enumerate(zip(expected, actual, strict=False)):
            yield from find_differences(*pair, f"{path}[{index}]", absolute_tolerance)
    elif not (
        isinstance(expected, int | float)
        and isinstance(actual, int | float)
        and math.isclose(expected, actual, rel_tol=RELATIVE_TOLERANCE, abs_tol=absolute_tolerance)
    ):
        yield f"{path}: expected {expected!r:.100}, got {actual!r:.100}"


def get_absolute_tolerance(parent, key):
    if key in DIMENSIONLESS_KEYS:
        return RESIDUE_TOLERANCE
    magnitudes = [abs(parent[name]) for name in ESTIMATE_KEYS if isinstance(parent.get(name), float)]
    return max(ABSOLUTE_TOLERANCE, RESIDUE_TOLERANCE * max(magnitudes, default=0))
