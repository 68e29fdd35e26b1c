"""The exports of phyphox, LabVIEW, Vernier, PASCO and the Arduino IDE, as they are saved."""

import io
import re
from pathlib import PurePosixPath
lazy import zipfile
lazy import zlib

from labrig.core.diagnostics import InputError, format_name_suggestion
from labrig.core.messages import Message
from labrig.importers.files.decoding import create_unsupported_file_error
from labrig.importers.files.long_text import MAX_LOG_BYTES
from labrig.importers.grid import create_too_large_error

PHYPHOX_METADATA = ("Metadata Device", "Metadata Time")  # worksheets

_LABVIEW_PATTERN = re.compile(rb"(?:\xef\xbb\xbf)?\s*LabVIEW Measurement(.)?")
_TIMESTAMP_PATTERN = rb"(?m)^(\d\d:\d\d:\d\d\.\d{3}) -> "  # before each line of Arduino's serial monitor
_IGNORED_DIRECTORIES = {"meta", "__MACOSX"}  # of a zip archive
_MAX_ZIPPED_TABLES = 100


def read_zipped_tables(data: bytes, worksheet: str | None) -> dict[str, bytes]:
    """Return the CSV members of a zip archive by name, such as phyphox data sets. A workbook has none."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if not {"[Content_Types].xml", "mimetype"}.isdisjoint(archive.namelist()):
                return {}
            paths = [(PurePosixPath(member.filename), member) for member in archive.infolist()]
            entries = [
                (path.stem, member)
                for path, member in paths
                if path.suffix.lower() == ".csv" and _IGNORED_DIRECTORIES.isdisjoint(path.parts)
            ]
            if len(members := dict(entries)) < len(entries) or len(entries) > _MAX_ZIPPED_TABLES:
                raise InputError(
                    "several-runs", "this zip holds the files of several runs.", "Unpack it, and name the folder."
                )
            if worksheet and members:
                if not (matches := [name for name in members if name.casefold() == worksheet.strip().casefold()]):
                    raise InputError(
                        "unknown-worksheet",
                        'the workbook has no worksheet "{name}".',
                        format_name_suggestion(worksheet, members),
                        name=worksheet,
                    )
                members = {matches[0]: members[matches[0]]}
            if sum(member.file_size for member in members.values()) > MAX_LOG_BYTES:
                raise create_too_large_error(Message("{size} MB", size=MAX_LOG_BYTES // 10**6))
            return {name: archive.read(member) for name, member in members.items()}
    except zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OSError:
        raise create_unsupported_file_error() from None


def convert_serial_monitor_text(data: bytes) -> bytes:
    """Convert the timestamps of the Arduino serial monitor to a column. Other text is returned unchanged."""
    if b" -> " not in (start := data[:20_000]) or not (
        rows := re.findall(_TIMESTAMP_PATTERN + rb"([-\d][^\r\n]*)", start)
    ):
        return data
    middle = rows[len(rows) // 2][1].strip()
    separator = next((mark for mark in (b"\t", b";", b",", b" ") if mark in middle), b"\t")
    first = data.index(b" -> ".join(rows[0]))
    return re.sub(_TIMESTAMP_PATTERN, b"clock" + separator, data[:first]) + re.sub(
        _TIMESTAMP_PATTERN, rb"\1" + separator, data[first:]
    )


def is_labview(data: bytes) -> bool:
    return bool(_LABVIEW_PATTERN.match(data))
