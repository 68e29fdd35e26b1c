"""The report screen: the title page, the student's discussion, a preview and the downloads."""

import re
from base64 import b64encode
from hashlib import sha256
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field
from starlette.responses import Response

from labrig.core.diagnostics import convert_os_errors
from labrig.core.files import TomlTable, read_limited_bytes
from labrig.presentation.images import MAX_IMAGE_BYTES, sanitize_user_image
from labrig.presentation.writers import get_writer
from labrig.web.file_access import build_attachment_response, render_lock
from labrig.web.requests import (
    Endpoint,
    JSONResponse,
    PageRequest,
    build_created_response,
    reduce_requested_file,
)
from labrig.web.workspace import Workspace, write_file
lazy from labrig.api.reports import load_discussion, load_title_fields
lazy from labrig.presentation.report.builder import build_report
lazy from labrig.presentation.report.context import ReportContext
lazy from labrig.presentation.writers import pdf

_REPORT_FORMATS = ("pdf", "docx", "html", "zip", "preview")
_MAX_DRAFT_BYTES = 2_000_000  # a discussion of 1 MB with JSON escapes
_MAX_PREVIEW_PAGE_COUNT = 40
_PREVIEW_PIXELS_PER_INCH = 120
# A picture is named by its hash. So no upload replaces a file, and a discussion can embed no other file.
_PICTURE_NAME_PATTERN = re.compile(r"picture-[0-9a-f]{12}\.(?:png|jpg)")
_PICTURE_SUFFIXES = (".png", ".jpg")
_MAX_PICTURE_COUNT = 100


class ReportDraft(TomlTable):
    """The body of a request for a report."""

    title_page: dict[str, Annotated[str, Field(max_length=300)]] = {}
    discussion: str = ""  # Markdown
    uncertainty: Literal["gum", "limit"] = "gum"


def _post_report(request: PageRequest) -> Response:
    draft = request.parse_body(ReportDraft)
    output_format = request.get_output_format(_REPORT_FORMATS) or "pdf"
    result = reduce_requested_file(request)
    file_name = f"{Path(request.name).stem}-report.{output_format}"
    writer = pdf if output_format == "preview" else get_writer(Path(file_name))
    title_fields = load_title_fields(draft.title_page)
    discussion = load_discussion(None, draft.discussion, _load_referenced_pictures(request.workspace, draft.discussion))
    with render_lock:
        context = ReportContext(result, request.language, draft.uncertainty)
        document = build_report(context, title_fields, discussion, [writer.IMAGE_FORMAT])
    if output_format != "preview":
        return build_attachment_response(file_name, writer.render(document))
    pages = pdf.render_page_images(document, _PREVIEW_PIXELS_PER_INCH)
    encoded_pages = [b64encode(page).decode() for page in pages[:_MAX_PREVIEW_PAGE_COUNT]]
    return JSONResponse({"count": len(pages), "pages": encoded_pages})


def _save_picture(request: PageRequest) -> Response:
    """Save the picture without its metadata, and send its assigned name."""
    ((suffix, image),) = sanitize_user_image(request.body)[0].items()
    path = request.workspace.resolve_path(f"picture-{sha256(image).hexdigest()[:12]}.{suffix}", _PICTURE_SUFFIXES)
    write_file(path, image)
    return build_created_response(path.name)


def _load_referenced_pictures(workspace: Workspace, discussion: str) -> dict[str, bytes]:
    names = set(_PICTURE_NAME_PATTERN.findall(discussion))
    paths = [path for path in workspace.list_files(_PICTURE_SUFFIXES) if path.name in names]
    pictures = {}
    for path in paths[:_MAX_PICTURE_COUNT]:
        with convert_os_errors(path), path.open("rb") as file:
            pictures[path.name] = read_limited_bytes(file, MAX_IMAGE_BYTES + 1)
    return pictures


ENDPOINTS = [
    Endpoint("POST", "/api/reports/{name}", _post_report, _MAX_DRAFT_BYTES),
    Endpoint("POST", "/api/pictures", _save_picture, MAX_IMAGE_BYTES),
]
