import signal

import pytest
from hypothesis import settings

import labrig
from labrig.core.resources import get_data_directory
from tests.running import run_python

pytest.register_assert_rewrite("tests.assertions")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A background job ignores SIGINT, and the processes that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def cli(tmp_path):
    """Return a function that runs the real command in the temporary directory."""

    def run(*args, input=None):
        process = run_python("-m", "labrig", *map(str, args), cwd=tmp_path, input=input or "")
        assert "Traceback" not in process.stderr, process.stderr
        return process

    return run


@pytest.fixture
def write_sheet(tmp_path):
    """Return a function that writes lines to a CSV file in the temporary directory, and returns its path."""

    def write(*lines, name="run.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_text("\n".join(lines) + "\n", "utf-8")
        return path

    return write


@pytest.fixture
def reduced(write_sheet):
    """Return a function that reduces a sheet with the given lines."""
    return lambda *lines, **options: labrig.reduce(write_sheet(*lines), **options)


@pytest.fixture(scope="session")
def samples():
    return get_data_directory("sample_runs")
