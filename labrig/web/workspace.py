"""The directory that the page serves. Only this module converts a name from a browser into a path."""

import re
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from hashlib import sha256
from itertools import count
from pathlib import Path

from labrig.api.loading import RUN_SUFFIXES, SESSION_SUFFIX, SHEET_SUFFIXES
from labrig.core.diagnostics import InputError, Location, convert_os_errors, format_name_suggestion
from labrig.core.files import decode_text, list_built_in_names, read_toml, write_atomically
from labrig.core.messages import Message
from labrig.importers.recipe import Recipe, load_recipe
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.instrument import Instrument, load_instrument
from labrig.protocol.loader import load_protocol
from labrig.protocol.rig import Rig, load_rig

SESSION_SUFFIXES = (SESSION_SUFFIX,)
TOML_SUFFIXES = (".toml",)
CLASSES_DIRECTORY = "labrig-classes"  # contains one directory for each uploaded class
CLASS_SEPARATOR = "|"  # the page addresses a class's file as CLASS|FILE; a valid file name cannot contain it
MAX_CLASS_FILE_COUNT = 2000
RIG_KEYS = {"geometry", "meters", "grids", "pipe", "formulas"}  # any of these identifies a rig file

_PROTOCOL_KEYS = {"method", "extends", "steps", "include", "own", "quantities"}
_FORBIDDEN_CHARACTER_PATTERN = re.compile(r'[<>:"/\\|?*]')
_HIDDEN_PREFIXES = (".", "~$")
# Control characters, bytes that are not UTF-8, a leading space, and the device names of Windows.
_INVALID_NAME_PATTERN = re.compile(r"(?i)[\x00-\x1f\ud800-\udfff]|^ |^(con|prn|aux|nul|com\d|lpt\d) *\.")
_INVALID_NAME_REMEDY = Message("Use a short name of letters, digits, spaces and hyphens.")
_MAX_NAME_BYTES = 200  # the names of lock files and temporary files are longer
_upload_lock = threading.Lock()  # prevents two uploads from taking the same free name


@dataclass
class Library:
    """The available protocols, rigs, drivers and recipes, by the names that the page uses."""

    protocols: dict[str, CompiledProtocol] = field(default_factory=dict)
    rigs: dict[str, Rig] = field(default_factory=dict)
    drivers: dict[str, Instrument] = field(default_factory=dict)  # without the built-in ones
    recipes: dict[str, Recipe] = field(default_factory=dict)
    sources: dict[str, Path] = field(default_factory=dict)
    load_errors: list[Message] = field(default_factory=list)

    def add_file(self, path: Path, *, is_rig: bool = False) -> None:
        """Load a TOML file as the kind that its keys identify."""
        keys = read_toml(path, max_format_version=None).keys()
        if keys & _PROTOCOL_KEYS:
            self.protocols[path.name] = load_protocol(path)
        elif keys & RIG_KEYS or is_rig:
            self.rigs[path.name] = load_rig(path)
        elif "channels" in keys:
            self.drivers[path.name] = load_instrument(path)
        elif keys and keys <= Recipe.model_fields.keys():
            self.recipes[path.name] = load_recipe(path)
        self.sources[path.name] = path

    def get_protocol(self, name: str) -> CompiledProtocol:
        if name not in self.protocols:
            raise InputError("unknown-protocol", 'there is no protocol "{name}" here.', "Reload the page.", name=name)
        return self.protocols[name]

    def get_rig(self, name: str | None) -> Rig | None:
        if name and name not in self.rigs:
            raise InputError("unknown-rig", 'there is no rig file "{name}" here.', "Reload the page.", name=name)
        return self.rigs[name] if name else None

    def get_driver(self, name: str) -> Instrument:
        names = [*self.drivers, *list_built_in_names("drivers")]
        if name not in names:
            raise InputError(
                "unknown-driver", 'there is no driver "{name}" here.', format_name_suggestion(name, names), name=name
            )
        return self.drivers.get(name) or load_instrument(name)


@dataclass(frozen=True, slots=True)
class Workspace:
    """The directory `root` with its sessions, sheets, protocols and rigs. The default `rig` may lie outside it."""

    root: Path
    rig: Path | None = None

    def resolve_path(self, name: str, suffixes: tuple[str, ...]) -> Path:
        """Return the path of the file `name`, which must end in one of `suffixes` and lie inside the workspace."""
        class_name, separator, file_name = name.partition(CLASS_SEPARATOR)
        if separator and set(suffixes) <= set(RUN_SUFFIXES) and class_name in self.list_classes():
            return self.get_class_workspace(class_name).resolve_path(file_name, suffixes)
        self._check_name(name)
        if Path(name).suffix.lower() not in suffixes:
            raise InputError(
                "unsupported-file-type",
                "this kind of file cannot be used here.",
                "Choose a file that ends in {suffixes}.",
                Location(name),
                suffixes=", ".join(suffixes),
            )
        return self.root / name

    def list_files(self, suffixes: tuple[str, ...], *, include_invalid_names: bool = False) -> list[Path]:
        """List the files that end in one of `suffixes`, newest first."""
        paths = self._list_entries(lambda path: path.suffix.lower() in suffixes and path.is_file())
        return [path for path in paths if include_invalid_names or _is_valid_name(path.name)]

    def check_file_names(self) -> list[InputError]:
        """Return an error for each file that the page cannot open because of its name."""
        paths = self.list_files(RUN_SUFFIXES + TOML_SUFFIXES, include_invalid_names=True)
        return [_create_invalid_name_error(path.name) for path in paths if not _is_valid_name(path.name)]

    def list_classes(self) -> list[str]:
        """List the names of the uploaded classes, newest first."""
        directory = self.root / CLASSES_DIRECTORY
        if directory.is_symlink() or not self._contains(directory) or not directory.is_dir():
            return []
        return [path.name for path in Workspace(directory)._list_entries(Path.is_dir) if _is_valid_name(path.name)]

    def get_class_workspace(self, name: str) -> Workspace:
        """Return the workspace of the class `name`. The empty name selects this workspace."""
        if name and name not in self.list_classes():
            raise InputError("unknown-class", 'there is no class "{name}" here.', name=name)
        return Workspace(self.root / CLASSES_DIRECTORY / name) if name else self

    def create_class(self, name: str) -> str:
        """Create a new directory for a class, and return its name, which has a number if `name` is in use."""
        self._check_name(CLASSES_DIRECTORY)
        directory = self.root / CLASSES_DIRECTORY
        name = name.rstrip(". ")  # Windows removes these characters from a directory name
        Workspace(directory)._check_name(f"{name}.")  # the dot makes a device name such as NUL match
        with _upload_lock, convert_os_errors(directory):
            directory.mkdir(exist_ok=True)
            paths = (directory / candidate for candidate in _iter_numbered_names(name))
            free_path = next(path for path in paths if not path.exists(follow_symlinks=False))
            free_path.mkdir()
        return free_path.name

    def load_library(self) -> Library:
        """Load the TOML files on every call, so that a new or edited file needs no restart."""
        library = Library()
        paths = [path for path in sorted(self.list_files(TOML_SUFFIXES)) if not self.rig or path.name != self.rig.name]
        for path in filter(None, [self.rig, *paths]):
            try:
                library.add_file(path, is_rig=path == self.rig)
            except InputError as error:
                library.load_errors.append(error.message)
        for name in list_built_in_names("protocols"):
            library.protocols[name], library.sources[name] = load_protocol(name), Path(name)
        return library

    def save_upload(self, name: str, data: bytes, suffixes: tuple[str, ...] = SHEET_SUFFIXES) -> str:
        """Save `data` without replacing any file, and return its name, which has a number if `name` is in use."""
        requested_path = self.resolve_path(name, suffixes)
        for path in map(requested_path.with_stem, _iter_numbered_names(requested_path.stem)):
            if not _is_valid_name(path.name):
                raise _create_invalid_name_error(path.name)
            with _upload_lock, convert_os_errors(path):
                if not path.exists(follow_symlinks=False):
                    if path.suffix.lower() in SESSION_SUFFIXES:
                        write_file(_get_upload_marker_path(path), b"")
                    write_file(path, data)
                    break
                if Workspace(path.parent)._contains(path) and path.is_file() and path.read_bytes() == data:
                    break
        return name.removesuffix(requested_path.name) + path.name

    def was_uploaded(self, session: str) -> bool:
        return _get_upload_marker_path(self.resolve_path(session, SESSION_SUFFIXES)).exists()

    def _list_entries(self, is_selected: Callable[[Path], bool]) -> list[Path]:
        with convert_os_errors(self.root.resolve()):
            visible_paths = [path for path in self.root.iterdir() if not path.name.startswith(_HIDDEN_PREFIXES)]
            paths = [path for path in visible_paths if is_selected(path) and self._contains(path)]
        return sorted(paths, key=lambda path: (-get_modified_time(path), path.name))

    def _check_name(self, name: str) -> None:
        if match := _FORBIDDEN_CHARACTER_PATTERN.search(name):
            raise create_forbidden_character_error(match[0])
        is_valid = _is_valid_name(name) and self._contains(self.root / name)
        # A response has U+FFFD for each byte of a file name that is not UTF-8, so such a name addresses no file.
        if not is_valid or ("\ufffd" in name and not (self.root / name).exists()):
            raise _create_invalid_name_error(name)

    def _contains(self, path: Path) -> bool:
        """Check that `path` is directly in `root` after resolving symbolic links."""
        try:
            return path.resolve().parent == self.root.resolve()
        except OSError:
            return False


def get_modified_time(path: Path) -> float:
    with convert_os_errors(path):
        return path.stat().st_mtime


def get_file_fingerprint(path: Path) -> tuple[str, int, int]:
    """Return a cache key that changes when the file does."""
    with convert_os_errors(path):
        status = path.stat()
    return path.name, status.st_mtime_ns, status.st_size


def read_versioned_text(path: Path) -> tuple[str, str]:
    """Return the text of a file that a form edits, and its hash, by which a concurrent edit is detected."""
    with convert_os_errors(path):
        data = path.read_bytes()
    return decode_text(data), sha256(data).hexdigest()


def check_version(path: Path, version: str) -> None:
    """Raise InputError unless the file is still at `version`. The empty version means that it must not exist."""
    if not version and path.exists():
        raise create_file_exists_error(path.name)
    if version and read_versioned_text(path)[1] != version:
        raise InputError(
            "file-changed",
            "the file has changed since this form was opened.",
            "Open it again from the start page.",
            Location(path.name),
        )


def write_file(path: Path, data: bytes) -> None:
    with write_atomically(path) as temporary_path:
        temporary_path.write_bytes(data)


def create_file_exists_error(name: str) -> InputError:
    return InputError("file-exists", "a file of this name exists already.", "Choose another name.", Location(name))


def create_forbidden_character_error(character: str) -> InputError:
    return InputError(
        "invalid-file-name", 'the name of a file cannot have "{sign}" in it.', _INVALID_NAME_REMEDY, sign=character
    )


def _create_invalid_name_error(name: str) -> InputError:
    return InputError(
        "invalid-file-name", '"{name}" cannot be the name of a file here.', _INVALID_NAME_REMEDY, name=name
    )


def _get_upload_marker_path(session_path: Path) -> Path:
    return session_path.with_name(f".{session_path.name}.dropped")


def _is_valid_name(name: str) -> bool:
    if name.startswith(_HIDDEN_PREFIXES) or _FORBIDDEN_CHARACTER_PATTERN.search(name):
        return False
    return not _INVALID_NAME_PATTERN.search(name) and 0 < len(name.encode()) <= _MAX_NAME_BYTES


def _iter_numbered_names(name: str) -> Iterator[str]:
    yield name
    yield from (f"{name} ({number})" for number in count(2))
