"""Render a Word document with editable tables, styles and equations. The XML is in the template report.xml."""

import io
import re
import zipfile
from functools import cache
from pathlib import Path
from typing import Any

import docx
from docx.oxml import parse_xml
from docx.oxml.ns import nsdecls, qn
from docx.shared import Twips
from jinja2 import Environment, StrictUndefined

from labrig.presentation.document import TEXT_WIDTH_POINTS, Document, Picture, to_plain_text
from labrig.presentation.writers import build_zip

IMAGE_FORMAT = "png"

_LOCALES = {"en": "en-GB", "ru": "ru-RU"}
_NUMBERED_LIST_ID = 5  # in python-docx's default template


def render(document: Document) -> bytes:
    package = docx.Document()
    macros = load_macros()

    def add_picture(picture: Picture, width_twips: float, shape_id: int) -> str:
        inline = package.part.new_pic_inline(io.BytesIO(picture.get_image("png", "jpg")[1]), Twips(round(width_twips)))
        inline.attrib.update({"distL": "0", "distR": "0"})
        inline.docPr.attrib.update({"id": str(shape_id), "descr": to_plain_text(picture.caption)})
        return str(inline.xml)

    def add_numbering() -> int:
        """Add a list numbering that restarts at 1, and return its id."""
        numberings = package.part.numbering_part.element
        numbering = numberings.add_num(numberings.num_having_numId(_NUMBERED_LIST_ID).abstractNumId.val)
        numbering.add_lvlOverride(0).add_startOverride(1)
        return int(numbering.numId)

    styles = package.styles.element
    properties = package.core_properties
    for style in parse_xml(macros.styles(document.gost)):
        if (default_style := styles.get_by_id(style.styleId)) is not None:
            default_style.delete()
        styles.append(style)
    styles.xpath("w:docDefaults//w:lang")[0].set(qn("w:val"), _LOCALES[document.language])
    # An older value makes Word open the file in compatibility mode.
    package.settings.element.xpath("//w:compatSetting[@w:name='compatibilityMode']")[0].set(qn("w:val"), "15")
    footer_part, footer_id = package.part.add_footer_part()  # type: ignore[no-untyped-call]
    footer_part.element[:] = parse_xml(macros.footer(document))
    package.element.body[:] = parse_xml(macros.body(document, footer_id, add_picture, add_numbering))
    properties.title = document.title[:255]
    properties.author = document.author[:255]
    properties.comments = ""
    for timestamp in properties._element.xpath("dcterms:created | dcterms:modified"):  # for reproducible files
        properties._element.remove(timestamp)
    buffer = io.BytesIO()
    package.save(buffer)
    with zipfile.ZipFile(buffer) as archive:
        return build_zip({name: archive.read(name) for name in archive.namelist()})


@cache
def load_macros() -> Any:
    """Load the macros of report.xml. They escape all text."""
    environment = Environment(autoescape=True, undefined=StrictUndefined)
    environment.filters["kind"] = lambda node: type(node).__name__
    source = re.sub(r"\n\s*", "", Path(__file__).with_name("report.xml").read_text("utf-8"))
    namespaces = nsdecls("m", "w", "r")
    constants = {"namespaces": namespaces, "text_width": TEXT_WIDTH_POINTS, "numbered_list_id": _NUMBERED_LIST_ID}
    return environment.from_string(source, constants).module
