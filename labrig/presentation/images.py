"""Images other than charts: rig diagrams, and the pictures of a discussion.

A user's file is decoded and re-encoded as pixels, so that no script, link or metadata reaches a report.
"""

import io
import json
import warnings
from tempfile import TemporaryDirectory
from typing import Literal

lazy import typst
lazy from lxml import etree
lazy from PIL import Image, ImageOps

from labrig.core.diagnostics import InputError
from labrig.presentation.document import TEXT_WIDTH_POINTS

MAX_IMAGE_BYTES = 20_000_000
_MAX_SVG_BYTES = 2_000_000
_MAX_SVG_ELEMENT_COUNT = 20_000
_MAX_PIXEL_COUNT = 120_000_000
_MAX_SIDE_PIXELS = 2000  # 300 dpi across the page
_MAX_HEIGHT_POINTS = 340
_POINTS_PER_PIXEL = 0.75
_TYPST_PAGE_SOURCE = """#set page(width: auto, height: auto, margin: 0pt, fill: white)
#set document(date: none)
#let picture(..size) = image(bytes(json(bytes(sys.inputs.svg))), format: "svg", ..size)
#context { let size = measure(picture()); if size.width > size.height { picture(width: 480pt) } else { picture(height: 480pt) } }
"""  # noqa: E501


def convert_svg(svg: bytes, output_format: Literal["png", "pdf"]) -> bytes:
    """Render `svg` in an empty directory with the built-in fonts, so that the output depends on no local file."""
    text = svg.decode().replace('font-family="serif"', 'font-family="Libertinus Serif"')
    with TemporaryDirectory() as empty_directory:
        inputs = {"svg": json.dumps(text)}
        output = typst.compile(  # type: ignore[type-var]
            _TYPST_PAGE_SOURCE.encode(),
            root=empty_directory,
            format=output_format,
            ppi=250,
            sys_inputs=inputs,
            ignore_system_fonts=True,
        )
    return output if isinstance(output, bytes) else output[0]


def sanitize_user_image(data: bytes) -> tuple[dict[str, bytes], float]:
    """Convert the `data` of a PNG, JPEG or SVG file into the `images` and the `width` of a Picture."""
    if len(data) > MAX_IMAGE_BYTES:
        raise InputError("image-too-large", "a picture may have at most 20 MB.", "Save a smaller copy.")
    if data.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
        data = _rasterize_svg(data)
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(io.BytesIO(data), formats=["PNG", "JPEG"]) as source:
            if source.width * source.height > _MAX_PIXEL_COUNT:
                raise Image.DecompressionBombError
            suffix = "png" if source.format == "PNG" else "jpg"
            source.thumbnail((_MAX_SIDE_PIXELS, _MAX_SIDE_PIXELS))
            upright_image = ImageOps.exif_transpose(source).convert("RGBA")
    except Image.DecompressionBombError:
        raise InputError(
            "image-too-large", "a picture may have at most 120 megapixels.", "Save a smaller copy."
        ) from None
    except OSError, ValueError, SyntaxError:
        raise _create_invalid_image_error() from None
    opaque_image = Image.new("RGB", upright_image.size, "white")
    opaque_image.paste(upright_image, mask=upright_image)
    buffer = io.BytesIO()
    opaque_image.save(buffer, "PNG" if suffix == "png" else "JPEG", quality=88)
    width = min(
        TEXT_WIDTH_POINTS,
        opaque_image.width * _POINTS_PER_PIXEL,
        _MAX_HEIGHT_POINTS * opaque_image.width / opaque_image.height,
    )
    return {suffix: buffer.getvalue()}, max(width / TEXT_WIDTH_POINTS, 0.001)


def _rasterize_svg(svg: bytes) -> bytes:
    try:
        root = etree.fromstring(svg.lstrip(), etree.XMLParser(resolve_entities=False, no_network=True, remove_pis=True))
    except etree.XMLSyntaxError:
        raise _create_invalid_image_error() from None
    if len(svg) > _MAX_SVG_BYTES or len(list(root.iter())) > _MAX_SVG_ELEMENT_COUNT:
        raise InputError(
            "image-too-large", "an SVG picture may have at most 2 MB and 20,000 elements.", "Save it as PNG."
        )
    for element in root.iter("{*}image", "{*}feImage"):
        links = [link for key, link in element.items() if key.endswith("href")]
        if not all(link.startswith(("data:image/png", "data:image/jpeg")) for link in links):
            raise InputError(
                "image-external-link", "this picture takes a part of itself from another file.", "Save it as PNG."
            )
    try:
        return convert_svg(etree.tostring(root), "png")
    except RuntimeError:
        raise _create_invalid_image_error() from None


def _create_invalid_image_error() -> InputError:
    return InputError("invalid-image", "this is not a PNG, JPEG or SVG picture, or it is damaged.", "Save it as PNG.")
