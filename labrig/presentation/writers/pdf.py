"""Render a PDF with typst. The document is passed to report.typ as JSON, so its text is never parsed as markup."""

import io
import json
import re
from pathlib import Path
from typing import Any, cast

import typst
from PIL import Image

from labrig.presentation.document import Document, Picture, to_plain_text
from labrig.presentation.writers.html import build_data_url

IMAGE_FORMAT = "svg"

_NEEDS_SYSTEM_FONTS_PATTERN = re.compile("[\u0530-\u1cff\u2600-\u27bf\u2e80-\ufaff\U00010000-\U0010ffff]")


def render(document: Document) -> bytes:
    return cast(bytes, _compile_typst(document))


def render_page_images(document: Document, pixels_per_inch: int) -> list[bytes]:
    """Render each page as a PNG."""
    pages = _compile_typst(document, format="png", ppi=pixels_per_inch)
    return [pages] if isinstance(pages, bytes) else pages


def _compile_typst(document: Document, **options: Any) -> bytes | list[bytes]:
    data = json.dumps(document, default=_serialize_node, ensure_ascii=False)
    # System fonts are slow to list and differ between machines, so they are used only for other scripts.
    return typst.compile(  # type: ignore[no-any-return]
        Path(__file__).with_name("report.typ").read_bytes(),
        sys_inputs={"document": data},
        ignore_system_fonts=not _NEEDS_SYSTEM_FONTS_PATTERN.search(data),
        **options,
    )


def _serialize_node(node: Any) -> dict[str, Any]:
    if isinstance(node, Picture):
        return {
            "is": "Picture",
            "caption": node.caption,
            "width": node.width,
            "alt": to_plain_text(node.caption),
            "svg": _embed_in_svg(node),
        }
    return {"is": type(node).__name__, **vars(node)}


def _embed_in_svg(picture: Picture) -> str:
    """Return `picture` as SVG text, wrapping a raster image, since JSON cannot hold bytes."""
    image_format, data = picture.get_image("svg", "png", "jpg")
    if image_format == "svg":
        return data.decode().replace('font-family="serif"', 'font-family="Libertinus Serif"')
    with Image.open(io.BytesIO(data)) as image:
        size = f'width="{image.width}" height="{image.height}"'
    return f'<svg xmlns="http://www.w3.org/2000/svg" {size}><image {size} href="{build_data_url(picture)}"/></svg>'
