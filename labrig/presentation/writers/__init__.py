"""A writer for each format. Each has `render(document) -> bytes`, and the IMAGE_FORMAT that it embeds."""

import io
import zipfile
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Protocol, cast

from labrig.core.diagnostics import InputError, Location
from labrig.presentation.document import Document

WRITER_MODULES = {".pdf": "pdf", ".html": "html", ".htm": "html", ".docx": "word", ".tex": "latex", ".zip": "latex_zip"}


class Writer(Protocol):
    """A Writer is a module that renders a Document in one file format."""

    IMAGE_FORMAT: str

    def render(self, document: Document) -> bytes: ...


def get_writer(path: Path) -> Writer:
    if path.suffix.lower() not in WRITER_MODULES:
        raise InputError(
            "unknown-output-format",
            "labrig cannot write a report of this kind.",
            "End the name in .pdf, .html or .docx, or for LaTeX in .tex or .zip.",
            Location(str(path)),
        )
    return cast(Writer, import_module(f"{__name__}.{WRITER_MODULES[path.suffix.lower()]}"))


def build_zip(files: Mapping[str, bytes]) -> bytes:
    """Build a ZIP archive of `files` with fixed timestamps, so that the same input gives the same bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
