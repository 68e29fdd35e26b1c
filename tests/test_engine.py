"""The engine names no experiment. lint-imports checks that for imports, and these tests for string constants."""

import ast
import re
from pathlib import Path

import labrig
from labrig.core.files import list_built_in_names

PACKAGE_DIRECTORY = Path(labrig.__file__).parent


def find_modules_with_string(pattern, exempt_packages):
    """Find the modules outside `exempt_packages` that have a string constant which matches `pattern` as a whole."""
    modules = set()
    for path in PACKAGE_DIRECTORY.rglob("*.py"):
        module = path.relative_to(PACKAGE_DIRECTORY)
        constants = (node.value for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.Constant))
        if module.parts[0] not in exempt_packages and any(re.fullmatch(pattern, str(value)) for value in constants):
            modules.add(module.as_posix())
    return modules


def test_engine_names_no_protocol():
    modules = find_modules_with_string("|".join(list_built_in_names("protocols")), {"experiments"})
    # The demonstration selects what to record, and the design of a porous pipe takes its wall from a wall test.
    assert {module for module in modules if "demo" not in module and "porous" not in module} == set()


def test_engine_names_no_reading_of_one_experiment():
    pattern = r"suction_vacuum|h_\d+|section_length|head_start|head_end"
    # The schema has the default names of the quantities of a lap, which stored protocols rely on.
    assert find_modules_with_string(pattern, {"experiments", "importers"}) == {"protocol/schema.py"}
