"""The examples of the manual run and print what it shows, its tables match the data files, and it lacks nothing."""

import ast
import re

import pytest

from labrig.core.files import list_built_in_names
from labrig.protocol.loader import load_protocol
from tools.manual import PAGES, ROOT, examples, tables

TEXTS = {page: page.read_text("utf-8") for page in PAGES}
SOURCE_PATHS = sorted((ROOT / "labrig").rglob("*.py"))


def parametrize_pages(predicate=bool):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if predicate(TEXTS[page])], ids=lambda page: page.stem
    )


def format_stale_message(page):
    return f"To renew the page, run: python -m tools.manual {page.relative_to(ROOT).as_posix()}"


@parametrize_pages(examples.has_examples)
def test_the_examples_run_and_print_what_is_shown(page, tmp_path):
    assert examples.regenerate_page(TEXTS[page], tmp_path) == TEXTS[page], format_stale_message(page)


@parametrize_pages(tables.TABLE_PATTERN.search)
def test_generated_tables_are_current(page):
    assert tables.regenerate_page(TEXTS[page]) == TEXTS[page], format_stale_message(page)


@parametrize_pages()
def test_link_targets_exist(page):
    prose = re.sub(r"`[^`\n]*`", "code", TEXTS[page])
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("name", list_built_in_names("protocols"))
def test_each_experiment_has_a_page_with_its_diagram_and_readings(name):
    text = TEXTS[ROOT / f"docs/experiments/{name}.md"]
    assert f"protocols/{name}.svg)" in text
    assert f"<!-- table: readings {name} -->" in text


def test_ci_runs_readme_test_command():
    assert 'python -m pip install -e ".[test]" && python -m pytest -n auto' in TEXTS[ROOT / "README.md"]
    script = (ROOT / ".ci/run").read_text("utf-8")
    assert '\nuv pip install -q -e ".[test]"\n' in script
    assert "\npython -m pytest -n auto" in script


def iter_python_warning_codes():
    """Yield the first argument of each call that creates a warning, whether a literal or a variable of that module."""
    for path in (path for path in SOURCE_PATHS if "web" not in path.relative_to(ROOT).parts):  # those are form errors
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        for call in (node for node in nodes if isinstance(node, ast.Call) and node.args):
            if not re.search(r"(Diagnostic|Warning|add_warning|warn)$", ast.unparse(call.func)):
                continue
            code = call.args[0]
            assignments = [node for node in nodes if isinstance(node, ast.Assign) and isinstance(code, ast.Name)]
            values = [code, *(node.value for node in assignments if ast.unparse(node.targets[0]) == code.id)]
            values += [side for node in values if isinstance(node, ast.IfExp) for side in (node.body, node.orelse)]
            yield from (node.value for node in values if isinstance(node, ast.Constant))


def iter_protocol_warning_codes():
    for protocol in map(load_protocol, list_built_in_names("protocols")):
        for definitions in (protocol.warnings, *(fit.warnings for fit in protocol.fits.values())):
            yield from (definition.code or name for name, definition in definitions.items())
        yield from (requirement.absent.code for requirement in protocol.required_inputs.values() if requirement.absent)
        yield from (
            f"zero-{name}" for name, requirement in protocol.required_inputs.items() if requirement.zero == "skip"
        )


def test_warnings_page_lists_exactly_the_emitted_codes():
    cells = re.findall(r"^\| (`[a-z].*?) \|", TEXTS[ROOT / "docs/warnings.md"], re.MULTILINE)
    listed = [code for cell in cells for code in re.findall(r"`(.*?)`", cell)]
    emitted = {*iter_python_warning_codes(), *iter_protocol_warning_codes()}
    source = "".join(path.read_text("utf-8") for path in SOURCE_PATHS)
    assert sorted(emitted - set(listed)) == []
    assert [code for code in listed if code not in emitted and f'"{code}"' not in source] == []
