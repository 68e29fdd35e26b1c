"""Decoding of text sheets."""

import re

from labrig.core.diagnostics import InputError
from labrig.core.files import decode_text
from labrig.core.fixes import PLACEHOLDER, SetOption


def decode_sheet(data: bytes, encoding: str | None = None) -> str:
    """Decode `data`, and remove invisible characters and trailing padding."""
    try:
        text = decode_text(data, encoding)
    except LookupError:
        raise InputError(
            "unknown-encoding",
            '"{name}" is not an encoding that labrig knows.',
            "Use a name such as utf-8, utf-16, windows-1251 or windows-1252.",
            name=encoding,
        ) from None
    except UnicodeError:
        if not encoding:
            raise create_unsupported_file_error() from None
        raise InputError(
            "wrong-encoding",
            "the file is not text in the encoding {name}.",
            "Name the right encoding, or save the file again as UTF-8.",
            fixes=[SetOption("encoding", PLACEHOLDER)],
            name=encoding,
        ) from None
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise create_unsupported_file_error()
    return re.sub("[\ufeff\u200b\u200e\u200f\u00ad]", "", text)


def create_unsupported_file_error() -> InputError:
    return InputError(
        "unsupported-file",
        "this is neither a text table nor a workbook that labrig can open.",
        "Open it in a spreadsheet program and save it as .xlsx or .csv.",
    )
