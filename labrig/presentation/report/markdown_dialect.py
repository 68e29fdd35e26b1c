"""The Markdown dialect of a discussion: CommonMark without the rules that delete characters from formulas and paths.

Entities, autolinks and link reference definitions are disabled. Emphasis, escapes, links and block quotes apply only
where the text is unlikely to be arithmetic.
"""

import re
import unicodedata

from markdown_it import MarkdownIt, rules_block, rules_inline
from markdown_it.rules_block import StateBlock
from markdown_it.rules_inline import StateInline

MAX_NESTING = 40  # the parser drops deeper content

_BEFORE_OPENER = "([\"'«„“‘—–*_"
_AFTER_CLOSER = ".,;:!?…)]\"'»“”’—–*_"
_MAX_WORD_LENGTH = 260  # of the look-behind for a path, which keeps parsing linear
_DELIMITER_RUN_PATTERN = re.compile(r"\*+|_+")
_HYPHENATED_WORD_PATTERN = re.compile(r"-[^\W\d_]{3}")
_PATH_OR_TEX_PREFIX_PATTERN = re.compile(r"\\[^*_`#]|^\W*[A-Za-z]:$")
_URL_PATTERN = re.compile(r"[a-z][a-z\d+.-]+:\S|www\.|[\w./%#-]*\.[a-z]{2,4}(?:[/#?]|$)", re.IGNORECASE)
_COMPARISON_PATTERN = re.compile(r">+(?:=|\s*[-+−]?\d[\d.,]*(?![\d.,)])(?<!\.))")


def create_parser() -> MarkdownIt:
    parser = MarkdownIt("commonmark", {"html": False, "maxNesting": MAX_NESTING}).enable("table")
    parser.disable(["entity", "autolink", "reference"])
    # Links are never followed, so all are accepted. An invalid image link then raises an error, and is not printed.
    parser.validateLink = lambda url: True  # type: ignore[method-assign]
    parser.inline.ruler.at("emphasis", _parse_emphasis)
    parser.inline.ruler.at("escape", _parse_escape)
    parser.inline.ruler.at("link", _parse_link)
    parser.block.ruler.at("blockquote", _parse_blockquote, {"alt": ["paragraph", "blockquote", "list"]})
    return parser


def _parse_emphasis(state: StateInline, silent: bool) -> bool:
    """Open emphasis only at the start of a word and close it only at the end of one, so 2*g*h stays a product."""
    run = _DELIMITER_RUN_PATTERN.match(state.src, state.pos, state.posMax)
    if silent or not run:
        return False
    before = state.src[max(run.start() - 1, 0) : run.start()]
    after = state.src[run.end() : run.end() + 1]
    can_open = _is_word_boundary(before, _BEFORE_OPENER)
    can_close = _is_word_boundary(after, _AFTER_CLOSER) or bool(_HYPHENATED_WORD_PATTERN.match(state.src, run.end()))
    if before in ("(", "[") and after in (")", "]"):  # the footnote mark (*)
        can_open = can_close = False
    first_index = len(state.delimiters)
    rules_inline.emphasis.tokenize(state, silent)
    for delimiter in state.delimiters[first_index:]:
        delimiter.open &= can_open
        delimiter.close &= can_close
    return True


def _is_word_boundary(character: str, punctuation: str) -> bool:
    """Treat whitespace, `punctuation` and wide characters as boundaries, as Chinese and Japanese have no spaces."""
    return not character.strip() or character in punctuation or unicodedata.east_asian_width(character) in ("W", "F")


def _parse_escape(state: StateInline, silent: bool) -> bool:
    """Treat a backslash as an escape only before *, _, ` or #, and not within a path or a TeX command."""
    if not state.src.startswith(("\\*", "\\_", "\\`", "\\#"), state.pos):
        return False
    word = re.split(r"\s", state.src[max(state.pos - _MAX_WORD_LENGTH, 0) : state.pos + 1])[-1]
    if _PATH_OR_TEX_PREFIX_PATTERN.search(word[:-1]) or word.endswith("\\\\"):
        return False
    return rules_inline.escape(state, silent)


def _parse_link(state: StateInline, silent: bool) -> bool:
    """Accept a link only if its destination is a URL or a file name, so k[1](x+2) keeps its brackets."""
    if state.src[state.pos] != "[":
        return False
    label_end = state.md.helpers.parseLinkLabel(state, state.pos, True)
    if label_end < 0 or not state.src.startswith("(", label_end + 1):
        return False
    destination = state.md.helpers.parseLinkDestination(state.src, label_end + 2, state.posMax)
    return destination.ok and bool(_URL_PATTERN.match(destination.str)) and rules_inline.link(state, silent)


def _parse_blockquote(state: StateBlock, start_line: int, end_line: int, silent: bool) -> bool:
    """Treat a line that starts with "> 4000" or ">=" as a comparison, and not as a quotation."""
    if _COMPARISON_PATTERN.match(
        state.src, state.bMarks[start_line] + state.tShift[start_line], state.eMarks[start_line]
    ):
        return False
    return rules_block.blockquote(state, start_line, end_line, silent)
