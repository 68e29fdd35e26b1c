"""The author's discussion, converted from plain text or Markdown into blocks.

Markdown provides only the structure. Any other markup, such as HTML or TeX, remains text.
"""

import re
from collections.abc import Callable, Iterator
from urllib.parse import unquote

from markdown_it.token import Token
from markdown_it.tree import SyntaxTreeNode

from labrig.core.diagnostics import InputError, Location, add_error_location
from labrig.core.messages import Message
from labrig.presentation.document import (
    Block,
    Emphasis,
    Paragraph,
    Phrase,
    Picture,
    SectionHeading,
    Span,
    Table,
    TableColumn,
    to_plain_text,
)
from labrig.presentation.images import sanitize_user_image
from labrig.presentation.report.markdown_dialect import MAX_NESTING, create_parser
from labrig.presentation.typesetting import sanitize_xml_text

type ImageLoader = Callable[[str], bytes]  # returns the contents of the named file

_MAX_IMAGE_COUNT = 30
_MAX_LINE_COUNT = 5000
_MAX_CELL_COUNT = 5000
_MAX_COLUMN_COUNT = 20
_MAX_INDENT_LEVEL = 4
# A lower-case Latin or Cyrillic letter that is not a list marker.
_CONTINUATION_PATTERN = re.compile(r"[a-z\u0430-\u0451](?![.)])")


def parse_plain_text(text: str) -> list[Block]:
    """Split `text` into paragraphs at blank lines. A line break is kept, unless the next line starts in lower case."""
    blocks: list[Block] = []
    for paragraph in filter(None, re.split(r"\n\s*\n", _normalize_text(text).replace("\t", " ").strip())):
        lines = [line.strip() for line in paragraph.split("\n")]
        joined_text = "".join((" " if _CONTINUATION_PATTERN.match(line) else "\n") + line for line in lines)
        blocks.append(Paragraph((joined_text[1:],), "typed"))
    return blocks


def parse_markdown(text: str, load_image: ImageLoader) -> list[Block]:
    """Convert `text` into blocks. Raise InputError if it exceeds a size limit."""
    text = _normalize_text(text)
    if text.count("\n") > _MAX_LINE_COUNT:
        raise InputError("discussion-too-large", "a discussion in Markdown may have at most 5000 lines.", "Shorten it.")
    tokens = create_parser().parse(text)
    _check_cell_counts(tokens, text.split("\n"))
    spans = [*(token.children or ()) for token in tokens]
    if any(token.level >= MAX_NESTING - 1 for token in (*tokens, *spans)):
        raise InputError(
            "discussion-too-nested", "its lists, quotations or emphasis are nested too deeply.", "Simplify it."
        )
    if sum(span.type == "image" for span in spans) > _MAX_IMAGE_COUNT:
        raise InputError("discussion-too-large", "a discussion may have at most 30 pictures.", "Leave some out.")
    if sum(token.type == "td_open" for token in tokens) > _MAX_CELL_COUNT:
        raise _create_table_size_error()
    return _convert_child_nodes(SyntaxTreeNode(tokens), load_image, 0)


def _convert_child_nodes(node: SyntaxTreeNode, load_image: ImageLoader, depth: int) -> list[Block]:
    return [*_convert_block_node(child, load_image, depth) for child in node.children]


def _convert_block_node(node: SyntaxTreeNode, load_image: ImageLoader, depth: int) -> Iterator[Block]:
    indent = min(depth, _MAX_INDENT_LEVEL)
    match node.type:
        case "heading":
            yield SectionHeading(to_plain_text(_convert_inline_node(node)), 2, numbered=False)
        case "paragraph" if to_plain_text(_convert_inline_node(node)).strip():
            yield Paragraph(_convert_inline_node(node), "typed", indent)
        case "fence" | "code_block" if node.content.strip():
            lines = node.content.strip("\n").expandtabs(4).replace("  ", "\u00a0 ")
            yield Paragraph((lines,), "typed", indent + 1)
        case "table":
            yield _convert_table_node(node)
        case "blockquote":
            yield from _convert_child_nodes(node, load_image, depth + 1)
            return
        case "bullet_list" | "ordered_list":
            for item, marker in zip(node.children, _get_list_markers(node), strict=True):
                blocks = _convert_child_nodes(item, load_image, depth + 1)
                phrase: Phrase = ()
                if blocks and isinstance(blocks[0], Paragraph):
                    phrase = blocks[0].phrase
                    blocks = blocks[1:]
                yield from (Paragraph((f"{marker}\u00a0", *phrase), "typed", indent + 1), *blocks)
            return
    for image in (descendant for descendant in node.walk() if descendant.type == "image"):
        name = unquote(str(image.attrs["src"]))
        with add_error_location(Location(details=(Message('picture "{name}"', name=name[:200]),))):
            images, width = sanitize_user_image(load_image(name))
        caption = tuple(*_convert_inline_node(child) for child in image.children)
        yield Picture("", caption or (sanitize_xml_text(str(image.attrs.get("title", ""))),), images, width)


def _get_list_markers(node: SyntaxTreeNode) -> list[str]:
    """Return the typed numbers, unless all are 1. A "+" or a single marker may be an operator, and is also kept."""
    items = node.children
    if node.type == "bullet_list":
        is_lone = len(items) == 1 and node.level == 0
        return [item.markup if item.markup == "+" or is_lone else "•" for item in items]
    if len(items) > 1 and all(item.info == "1" for item in items):
        return [f"{number}{item.markup}" for number, item in enumerate(items, 1)]
    return [item.info + item.markup for item in items]


def _check_cell_counts(tokens: list[Token], lines: list[str]) -> None:
    """Reject a table row with more cells than its header, whose excess the parser would drop."""
    column_count = 0
    for token in tokens:
        column_count = 0 if token.type == "table_open" else column_count + (token.type == "th_open")
        if token.type == "tr_open" and token.map and column_count:
            row = lines[token.map[0]].lstrip("> \t").removeprefix("|")
            if any(cell.strip() for cell in re.split(r"(?<!\\)\|", row)[column_count:]):
                raise InputError(
                    "markdown-extra-cell",
                    "line {number} has more cells than the header of its table.",
                    "Add a column, or put a backslash before each | that is part of a cell.",
                    number=token.map[0] + 1,
                )


def _convert_inline_node(node: SyntaxTreeNode, *, bold: bool = False, italic: bool = False) -> Phrase:
    """Convert `node` into spans. A link is printed with its URL, and an image is omitted."""
    if node.type == "image":
        return ()
    if node.type in ("softbreak", "hardbreak"):
        return (" " if node.type == "softbreak" else "\n",)
    if node.type in ("text", "text_special", "code_inline"):
        text = node.content
        return (Emphasis(text, bold, italic) if bold or italic else text,) if text else ()
    bold = bold or node.type == "strong"
    italic = italic or node.type == "em"
    spans: list[Span] = [*_convert_inline_node(child, bold=bold, italic=italic) for child in node.children]
    if node.type == "link":
        target = f"{unquote(str(node.attrs['href']))} {node.attrs.get('title', '')}"
        spans.append(f" ({sanitize_xml_text(target.strip())})")
    return tuple(spans)


def _convert_table_node(node: SyntaxTreeNode) -> Table:
    rows = [[_convert_inline_node(cell) for cell in row.children] for part in node.children for row in part.children]
    if len(rows[0]) > _MAX_COLUMN_COUNT:
        raise _create_table_size_error()
    return Table((), [TableColumn(heading, cells) for heading, *cells in zip(*rows, strict=True)], is_foldable=False)


def _create_table_size_error() -> InputError:
    return InputError(
        "discussion-too-large", "the tables of a discussion may have 20 columns, and 5000 cells in all.", "Shorten it."
    )


def _normalize_text(text: str) -> str:
    return sanitize_xml_text(re.sub(r"\r\n?|\f", "\n", text))
