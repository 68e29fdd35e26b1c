"""Render a self-contained HTML file, with MathML formulas and embedded figures."""

from base64 import b64encode
from pathlib import Path

from jinja2 import Environment, StrictUndefined

from labrig.presentation.document import TEXT_WIDTH_POINTS, Document, Picture, to_plain_text

IMAGE_FORMAT = "svg"

_MEDIA_TYPES = {"svg": "image/svg+xml", "png": "image/png", "jpg": "image/jpeg"}


def render(document: Document) -> bytes:
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(
        kind=lambda node: type(node).__name__, data_address=build_data_url, plain_text=to_plain_text
    )
    template = environment.from_string(Path(__file__).with_name("report.html").read_text("utf-8"))
    return template.render(doc=document, text_width=TEXT_WIDTH_POINTS).encode()


def build_data_url(picture: Picture) -> str:
    image_format, data = picture.get_image(*_MEDIA_TYPES)
    return f"data:{_MEDIA_TYPES[image_format]};base64,{b64encode(data).decode()}"
