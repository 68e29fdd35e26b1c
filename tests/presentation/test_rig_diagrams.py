"""The rig diagrams serve every language, and can be put into a page or a PDF as they are."""

import re
from pathlib import Path
from xml.etree import ElementTree

import pytest

ROOT = Path(__file__).parents[2]
DIAGRAMS = sorted([*ROOT.glob("protocols/*.svg"), *ROOT.glob("labrig/experiments/*/*.svg")])
SVG = "{http://www.w3.org/2000/svg}"


def test_all_protocols_have_diagrams():
    assert [path.name for path in ROOT.glob("protocols/*.toml") if path.with_suffix(".svg") not in DIAGRAMS] == []


@pytest.mark.parametrize("path", DIAGRAMS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_diagram_has_only_shapes_and_symbols_on_white(path):
    drawing = ElementTree.parse(path).getroot()
    assert drawing[0].attrib == {"width": drawing.get("width"), "height": drawing.get("height"), "fill": "#fff"}
    for element in drawing.iter():
        assert element.tag.removeprefix(SVG) in {"svg", "g", "rect", "circle", "path", "text", "tspan"}
        assert not [key for key in element.attrib if re.fullmatch(r"id|class|style|on.*|.*href", key)]
        assert not re.search(r"[^\W\d²]{2}", element.text or ""), "a word would need translating"
