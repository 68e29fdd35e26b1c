"""Overwrite protection for output files.

An existing file is replaced only if it is empty, if it matches the checksum saved when labrig wrote it, or with
`force`. An input of the current command is never replaced. The checksum of DIRECTORY/NAME is stored in
DIRECTORY/.labrig/NAME.sha256, so it moves with the directory.
"""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from pathlib import Path
from typing import Any

from labrig.core.diagnostics import InputError, Location, convert_os_errors
from labrig.core.fixes import SetOption
from labrig.core.messages import Message

# These are registered before any output is checked. Other inputs are registered when they are read.
_INPUT_PARAMETERS = (
    "runs",
    "run",
    "file",
    "session",
    "design",
    "rig",
    "recipe",
    "discussion",
    "title_page",
    "save_to_rig",
)


class _PathSet:
    """A set of paths that treats symbolic links and case variants of one file as equal."""

    def __init__(self) -> None:
        self._paths: dict[str, set[str]] = {}

    def add(self, path: Path) -> None:
        real_path = os.path.realpath(path)
        self._paths.setdefault(real_path.casefold(), set()).add(real_path)

    def __iter__(self) -> Iterator[Path]:
        return (*map(Path, variants) for variants in self._paths.values())

    def __contains__(self, path: Path) -> bool:
        real_path = os.path.realpath(path)
        candidates = self._paths.get(real_path.casefold(), set())
        if real_path in candidates:
            return True
        with suppress(OSError):  # a missing file equals no other
            return any(path.samefile(candidate) for candidate in candidates)
        return False


@dataclass
class _Scope:
    """The files of one command or API call."""

    force: bool = False
    inputs: _PathSet = field(default_factory=_PathSet)
    outputs: _PathSet = field(default_factory=_PathSet)


_current_scope: ContextVar[_Scope | None] = ContextVar("output_scope", default=None)


@contextmanager
def open_output_scope(*, force: bool = False) -> Iterator[None]:
    """Track inputs and outputs until the block exits. A nested block joins the outer scope."""
    with _current_scope.set(_current_scope.get() or _Scope(force)):
        yield


@contextmanager
def collect_inputs() -> Iterator[list[Path]]:
    """Open a separate scope, as in a worker process. The yielded list has its inputs after the block exits."""
    scope = _Scope()
    paths = list[Path]()
    with _current_scope.set(scope):
        yield paths
    paths += scope.inputs


def guard_outputs[**P, R](*output_parameters: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Run a function in an output scope, and check the paths in `output_parameters` before it starts.

    The argument `force` applies to the whole scope. The arguments in `_INPUT_PARAMETERS` are inputs.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        positional_names = function.__code__.co_varnames[: function.__code__.co_argcount]

        @wraps(function)
        def run_guarded(*args: P.args, **kwargs: P.kwargs) -> R:
            arguments: dict[str, Any] = dict(zip(positional_names, args, strict=False)) | kwargs
            output_values = [arguments.get(name) for name in output_parameters]
            with open_output_scope(force=bool(arguments.get("force"))):
                for value in map(arguments.get, _INPUT_PARAMETERS):
                    for item in value if isinstance(value, list) else [value]:
                        if isinstance(item, str | os.PathLike):
                            register_input(Path(item))
                reserve_outputs(Path(value) for value in output_values if value)
                return function(*args, **kwargs)

        return run_guarded

    return decorate


def register_input(path: Path) -> None:
    """Protect `path` for the rest of the scope. Raise InputError if it is reserved as an output."""
    scope = _current_scope.get()
    if scope:
        scope.inputs.add(path)
        if path in scope.outputs:
            raise _create_input_conflict_error(path)


def reserve_outputs(paths: Iterable[Path]) -> None:
    """Raise InputError unless every one of `paths` may be written."""
    scope = _current_scope.get() or _Scope()
    checked_paths = _PathSet()
    for path in paths:
        if path in checked_paths:
            raise _create_path_error("duplicate-output", Message("two outputs have this path."), path)
        if path.suffix.lower() == ".jsonl" or path in scope.inputs:
            raise _create_input_conflict_error(path)
        check_replaceable(path, force=scope.force)
        checked_paths.add(path)
        scope.outputs.add(path)


def check_replaceable(path: Path, *, force: bool) -> None:
    """Raise InputError if replacing `path` would lose content that labrig did not write."""
    with convert_os_errors(path):
        if not os.path.lexists(path):
            return
        if path.is_dir():
            raise create_directory_error(path)
        if not path.is_file():
            raise _create_path_error("not-a-regular-file", Message("this is not a regular file."), path)
        if force or path.stat().st_size == 0 or _matches_checksum(path):
            return
        if _get_checksum_path(path).exists():
            code = "output-modified"
            cause = Message("this file was modified after labrig wrote it.")
        else:
            code = "output-exists"
            cause = Message("this file exists, and labrig has no record of writing it.")
    raise InputError(
        code,
        cause,
        "Choose another name, or force labrig to overwrite the file.",
        Location(str(path)),
        alternatives=[SetOption("force")],
    )


def create_directory_error(path: Path) -> InputError:
    """Create the error for a `path` that names a directory where a file is required."""
    return InputError("path-is-directory", "this is a folder.", "Name one file.", Location(str(path)))


def is_previous_output(path: Path) -> bool:
    """Return whether `path` is reserved in this scope and unmodified since labrig wrote it."""
    scope = _current_scope.get()
    return scope is not None and path in scope.outputs and _matches_checksum(path)


def save_checksum(path: Path) -> None:
    """Record `path` as labrig's output. If that fails, the next write to `path` needs `force`."""
    checksum_path = _get_checksum_path(path)
    with suppress(OSError):
        checksum_path.parent.mkdir(exist_ok=True)
        checksum_path.unlink(missing_ok=True)  # never write through a link
        checksum_path.write_bytes(_compute_checksum(path))


def _matches_checksum(path: Path) -> bool:
    checksum_path = _get_checksum_path(path)
    return checksum_path.is_file() and checksum_path.read_bytes() == _compute_checksum(path)


def _compute_checksum(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest().encode()


def _get_checksum_path(path: Path) -> Path:
    return path.parent / ".labrig" / f"{path.name}.sha256"


def _create_input_conflict_error(path: Path) -> InputError:
    return InputError(
        "output-overwrites-input",
        "this would overwrite a session, or a file that is being read.",
        "Choose another name, outside any folder of runs.",
        Location(str(path)),
    )


def _create_path_error(code: str, cause: Message, path: Path) -> InputError:
    return InputError(code, cause, "Choose another name.", Location(str(path)))
