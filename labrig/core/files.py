"""Reading and validating users' text, TOML and JSON files, locating the built-in ones, and writing files atomically."""

import codecs
import json
import os
import re
import time
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Annotated, Any, BinaryIO, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationError
lazy import chardet

from labrig.core.diagnostics import InputError, Location, add_error_location, convert_os_errors, format_name_suggestion
from labrig.core.messages import Message
from labrig.core.output_guard import create_directory_error, register_input, reserve_outputs, save_checksum
from labrig.core.resources import get_data_directory

DEFAULT_FORMAT_VERSION = 1  # of driver, rig and design files
MAX_NESTING_DEPTH = 32  # parsers and validators recurse once for each level; real files have about ten

# The encodings of the supported languages. A header has too few letters to choose among all that chardet knows.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1251", "cp1252", "gb18030")
_MAX_TOML_BYTES = 1_000_000
_RETRY_DELAYS_SECONDS = (0.01, 0.05, 0.1, 0.2, 0.4, 0.8, 1.5)
# The top-level keys that distinguish a protocol or a driver from any other TOML file.
_IDENTIFYING_KEYS = {"protocols": ("method", "extends", "own", "include", "quantities"), "drivers": ("channels",)}
# Strings and comments are single tokens, so their content is not counted. Closing quotes are optional: otherwise each
# quote in an unclosed string would restart the search, in quadratic time.
_TOML_TOKEN_PATTERN = (
    r'(?s)"""(?:\\.|[^\\"]|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:\\.|[^\\"\n])*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+"
    r"|[][{}.,=\n]"
)


def ensure_list(value: Any) -> Any:
    """Wrap `value` in a list, unless it is a list or a tuple."""
    return value if isinstance(value, list | tuple) else [value]


NameList = Annotated[tuple[str, ...], BeforeValidator(ensure_list)]  # a list of names, or a single name
TranslatableText = Annotated[str, AfterValidator(Message)]


class TomlTable(BaseModel):
    """The base of the schemas of TOML tables. An unknown key is an error, so no misspelled setting is ignored."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def decode_text(data: bytes, encoding: str | None = None) -> str:
    r"""Decode `data` to text with \n line endings, dropping a truncated last character.

    Raise UnicodeError if `data` is not text, and LookupError if `encoding` is not a text encoding.
    """
    if not encoding:
        content = data.partition(bytes(4))[0].rstrip(b"\x1a")  # without zero padding and the DOS end-of-file marker
        detected = chardet.detect(content, max_bytes=len(data) + 1, include_encodings=_ENCODINGS, compat_names=False)
        encoding = detected["encoding"]
    if not encoding:
        raise UnicodeError("the data is binary")
    b"0000".decode(encoding, "ignore")  # raises LookupError for a codec such as base64
    text = codecs.getincrementaldecoder(encoding)().decode(data)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_limited_bytes(file: BinaryIO, max_bytes: int) -> bytes:
    """Read at most `max_bytes`. On Windows `file.read(max_bytes)` commits that much memory even for a small file."""
    size = os.fstat(file.fileno()).st_size
    data = file.read(min(size + 1, max_bytes))
    return data + file.read(max_bytes - len(data)) if len(data) > size else data  # a pipe, or a file that has grown


def load_json(text: str | bytes) -> Any:
    """Parse `text` as JSON. Raise InputError if it is nested deeper than MAX_NESTING_DEPTH."""
    try:
        document = json.loads(text)
    except RecursionError:
        raise _create_nesting_error() from None
    check_nesting(document)
    return document


def read_toml(
    path: Path, max_format_version: int | None = DEFAULT_FORMAT_VERSION, *, keep_format: bool = False
) -> dict[str, Any]:
    """Read a TOML file in any supported encoding, and check that its `format` is at most `max_format_version`.

    The key `format` is removed from the result, unless `keep_format` is true.
    """
    register_input(path)
    with convert_os_errors(path), path.open("rb") as file:
        data = read_limited_bytes(file, _MAX_TOML_BYTES + 1)
    with add_error_location(Location(str(path))):
        tables = _parse_toml(data)
        version = tables.get("format", 1) if keep_format else tables.pop("format", 1)
        if type(version) is not int:
            raise InputError(
                "invalid-format-version", '"format" must be a whole number.', "Write format = 1, without quotes."
            )
        if max_format_version and not 1 <= version <= max_format_version:
            raise InputError(
                "unsupported-format-version",
                "the file has format {version}, and this labrig reads {max_version}.",
                "Install a newer labrig.",
                version=version,
                max_version=max_format_version,
            )
    return tables


def check_toml_nesting(text: str) -> None:
    """Reject too many open brackets, or a key of too many parts, before tomllib exhausts the stack or the memory."""
    bracket_depth = dot_count = 0
    for match in re.finditer(_TOML_TOKEN_PATTERN, text):
        token = match[0]
        if token == ".":
            dot_count += 1
        elif token[0] not in "\"'#":
            bracket_depth += (token in "[{") - (token in "]}")
            dot_count = 0
        if max(bracket_depth, dot_count) > MAX_NESTING_DEPTH:
            raise _create_nesting_error(text.count("\n", 0, match.start()) + 1)


def check_nesting(document: Any) -> None:
    """Reject a parsed document that has more than MAX_NESTING_DEPTH levels of lists and tables below its root."""
    items = [document]
    for _ in range(MAX_NESTING_DEPTH + 2):
        containers = [item.values() if type(item) is dict else item for item in items if type(item) in (dict, list)]
        if not containers:
            return
        items = list(chain.from_iterable(containers))
    raise _create_nesting_error()


def validate_table[T: TomlTable](model: type[T], data: Mapping[str, Any]) -> T:
    """Validate `data` against `model`. Raise an InputError that locates the invalid key."""
    try:
        return model.model_validate(data)
    except ValidationError as failure:
        # A misspelled key causes two errors, an unknown key and a missing one. The former is the more useful.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    key_parts = [str(part + 1 if isinstance(part, int) else part) for part in error["loc"] if "[" not in str(part)]
    location = Location(key=".".join(key_parts))
    if error["type"] == "extra_forbidden":
        remedy = format_name_suggestion(key_parts[-1], _get_allowed_keys(model, error["loc"][:-1]))
        raise InputError("unknown-key", "labrig does not know this key.", remedy, location)
    if error["type"] == "missing":
        raise InputError("missing-key", "this key is missing.", "Add it.", location)
    if error["type"] == "float_parsing":
        raise InputError(
            "not-a-number",
            '"{text}" is not a number.',
            "Write it with a decimal point, and with no unit or quotes.",
            location,
            text=error["input"],
        )
    raise InputError("invalid-value", f"{error['msg']}.", "Correct it.", location)


@cache
def list_built_in_names(directory_name: str) -> tuple[str, ...]:
    """List the names of the built-in "drivers" or "protocols"."""
    return tuple(sorted(path.stem for path in get_data_directory(directory_name).glob("*.toml")))


def is_built_in(path: Path) -> bool:
    return path.parent in map(get_data_directory, ("drivers", "protocols"))


def cache_built_in_files[T](load: Callable[[Path], T]) -> Callable[[Path], T]:
    """Cache `load` for built-in files only, because a user's file may be edited while the web server runs."""
    cached_load = cache(load)
    return lambda path: cached_load(path) if is_built_in(path) else load(path)


@cache
def load_v1_names() -> dict[str, Any]:
    """Load the built-in names that existed when files had format 1."""
    return tomllib.loads(Path(__file__).with_name("first_release.toml").read_text("utf-8"))


def locate_data_file(name: str | Path, directory_name: str, referring_file: Path | None = None) -> Path:
    """Resolve `name` to a built-in or a user's file. A relative path is tried beside `referring_file` first."""
    built_in_names = list_built_in_names(directory_name)
    directories = [referring_file.parent, Path()] if referring_file else [Path()]
    normalized_name = "-".join(str(name).lower().replace("_", " ").split())
    if normalized_name in built_in_names:
        # A user's weir.toml may predate the built-in weir, so it takes precedence over names added after format 1.
        if normalized_name not in load_v1_names()[directory_name]:
            for directory in directories:
                path = directory / f"{name}.toml"
                if _is_data_file(directory_name, path, referring_file):
                    return path
        return get_data_directory(directory_name) / f"{normalized_name}.toml"
    for directory in directories:
        for path in (directory / name, directory / f"{name}.toml", Path(os.path.expanduser(name))):  # noqa: PTH111
            with convert_os_errors(path):
                if path.is_file():
                    return path
    raise InputError(
        "unknown-data-file",
        '"{name}" is neither a file nor one of the built-in {kind}.',
        format_name_suggestion(str(name), built_in_names),
        name=str(name),
        kind=Message(directory_name),
    )


@contextmanager
def write_atomically(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` only if the block succeeds."""
    if not path.name:
        raise create_directory_error(path)
    temporary_path = path.with_name(f".{path.stem}.{os.urandom(4).hex()}{path.suffix}")
    with convert_os_errors(path):
        try:
            yield temporary_path
            with _retry_on_permission_error(lambda: temporary_path.open("r+b")) as file:
                os.fsync(file.fileno())
            _retry_on_permission_error(lambda: temporary_path.replace(path))
        except UnicodeEncodeError:
            raise InputError(
                "unencodable-text",
                "a file name or text that is not valid UTF-8 cannot be stored in this file.",
                "Rename that file, or type the text again.",
                Location(str(path)),
            ) from None
        finally:
            with suppress(PermissionError):  # a failed cleanup must not mask the original error
                temporary_path.unlink(missing_ok=True)


@contextmanager
def write_output(path: Path) -> Iterator[Path]:
    """Write `path` atomically, with the overwrite protection of `output_guard`. Use this for every output file."""
    reserve_outputs([path])
    with write_atomically(path) as temporary_path:
        yield temporary_path
    save_checksum(path)


def _parse_toml(data: bytes) -> dict[str, Any]:
    if len(data) > _MAX_TOML_BYTES:
        raise InputError("file-too-large", "the file is too large for a TOML file.", "Check that it is the right file.")
    try:
        text = decode_text(data)
        check_toml_nesting(text)
        tables = tomllib.loads(text)
    except UnicodeError:
        raise InputError("unknown-encoding", "the file is not in UTF-8.", "Save it again as UTF-8.") from None
    except ValueError as error:  # a TOMLDecodeError, or an integer of thousands of digits
        line = text.split("\n")[error.lineno - 1] if isinstance(error, tomllib.TOMLDecodeError) else ""
        raise InputError(
            "invalid-toml", "this is not valid TOML: {error}.", _format_toml_remedy(line), error=str(error)
        ) from None
    check_nesting(tables)  # the depths of a header, a dotted key and brackets add up
    return tables


def _format_toml_remedy(invalid_line: str) -> Message:
    if match := re.search(r"=\s*([-+]?\d+,\d+(?:[eE][-+]?\d+)?)\s*(?:$|[#,}])", invalid_line):
        return Message("Write the number with a decimal point: {number}.", number=match[1].replace(",", "."))
    return Message('Correct that line. A value with a unit needs quotes: diameter = "25 mm".')


def _create_nesting_error(line_number: int | None = None) -> InputError:
    return InputError(
        "nesting-too-deep",
        "lists and tables are nested more than {limit} deep.",
        "Check that it is the right file, and look for extra brackets or dots.",
        Location(line=line_number),
        limit=MAX_NESTING_DEPTH,
    )


def _get_allowed_keys(model: type[TomlTable], key_parts: Sequence[int | str]) -> list[str]:
    """Return the keys of the table that `key_parts` selects in `model`."""
    for part in key_parts:
        if part in model.model_fields:
            model = next(_iter_table_models(model.model_fields[part].annotation), model)
    return list(model.model_fields)


def _iter_table_models(annotation: Any) -> Iterator[type[TomlTable]]:
    if isinstance(annotation, type) and issubclass(annotation, TomlTable):
        yield annotation
    for argument in get_args(annotation):
        yield from _iter_table_models(argument)


def _is_data_file(directory_name: str, path: Path, referring_file: Path | None) -> bool:
    """Return whether `path` is a protocol or a driver, and neither a rig of that name nor `referring_file` itself."""
    with convert_os_errors(path):
        if not path.is_file() or (referring_file and referring_file.is_file() and path.samefile(referring_file)):
            return False
    return not read_toml(path, max_format_version=None).keys().isdisjoint(_IDENTIFYING_KEYS[directory_name])


def _retry_on_permission_error[T](action: Callable[[], T]) -> T:
    """Call `action` with retries: on Windows, a virus scanner or the search indexer briefly locks a new file."""
    for delay in _RETRY_DELAYS_SECONDS:
        with suppress(PermissionError):
            return action()
        time.sleep(delay)
    return action()
