"""Size-limited reading and atomic writing."""

import os
import tracemalloc
from pathlib import Path

import pytest

from labrig.core.diagnostics import InputError, Location
from labrig.core.files import read_limited_bytes, write_atomically


@pytest.mark.parametrize("max_bytes", [0, 1, 4, 5, 6, 10**8])
def test_limited_read_allocates_only_the_file_size(tmp_path, max_bytes):
    path = tmp_path / "run.csv"
    path.write_bytes(b"12345")
    with path.open("rb") as file:
        tracemalloc.start()
        data, peak_bytes = read_limited_bytes(file, max_bytes), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert data == b"12345"[:max_bytes]
    assert peak_bytes < 10**7


@pytest.mark.parametrize("max_bytes", [3, 9])
def test_limited_read_supports_pipes(max_bytes):
    read_descriptor, write_descriptor = os.pipe()
    os.write(write_descriptor, b"12345")
    os.close(write_descriptor)
    with os.fdopen(read_descriptor, "rb") as file:
        assert read_limited_bytes(file, max_bytes) == b"12345"[:max_bytes]


def mock_locked_file(mocker, failure_count):
    """Make the first `failure_count` calls of Path.replace fail, as they do while a virus scanner holds the file."""
    errors = [PermissionError(13, "Access is denied")] * failure_count
    mocker.patch.object(Path, "replace", autospec=True, side_effect=create_failing_call(Path.replace, errors))
    mocker.patch("labrig.core.files.time")


def create_failing_call(function, errors):
    def call(*arguments):
        if errors:
            raise errors.pop()
        return function(*arguments)

    return call


def test_atomic_write_retries_locked_file(tmp_path, mocker):
    path = tmp_path / "report.pdf"
    path.write_text("old")
    mock_locked_file(mocker, 3)
    with write_atomically(path) as temporary_path:
        temporary_path.write_text("new")
    assert (path.read_text(), list(tmp_path.iterdir())) == ("new", [path])


def test_failed_atomic_write_keeps_old_content(tmp_path, mocker):
    path = tmp_path / "report.pdf"
    path.write_text("old")
    mock_locked_file(mocker, 100)
    with pytest.raises(InputError) as error, write_atomically(path) as temporary_path:
        temporary_path.write_text("new")
    assert (error.value.code, error.value.location) == ("file-access", Location(str(path)))
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])
