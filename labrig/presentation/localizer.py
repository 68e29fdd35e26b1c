"""Translation of blocks for the page and for reports. The type of each message parameter decides how it is shown."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, is_dataclass, replace
from itertools import groupby
from pathlib import Path
from string import Formatter
from typing import Any
from unicodedata import normalize

from labrig.core.messages import Identifier, Message, SymbolText, translate
from labrig.presentation.document import Capitalized, Maths, Phrase, Span, Symbol
from labrig.presentation.formatting import FormulaText, ValueWithUnit
from labrig.presentation.typesetting import parse_symbol, sanitize_xml_text

# A symbol in a template: a Greek letter with its subscript, a letter with a subscript digit, or n or u alone.
_INLINE_SYMBOL_PATTERN = re.compile(r"(?<![\w/])([α-ω](?:_?[a-z]|[₀-₉])?|[A-Za-z][₀-₉]|[nu](?= |$))(?![\w/])")
_NO_BREAK_SPACE_PATTERN = re.compile(r" (?=[=≤≥%])|(?<=[=≤≥]) |(?<=\d) (?=± [\d≥?])|(?<=\d ±) ")
_COMMON_NOUN_PATTERN = re.compile(r"[^\W\d]{3,}(?: [^\W\d]+)*")


class _TranslatedText(str):
    """A fragment of a translated template, as opposed to a user's text."""

    __slots__ = ()


@dataclass(frozen=True)
class ReportLocalizer:
    """Translates messages into one language, with titles for identifiers and with typeset symbols."""

    language: str
    translations: Mapping[str, str]  # a protocol's own
    short_file_names: Mapping[str, str]  # by path
    instrument_titles: Mapping[str, str] = frozendict()  # by meter name

    def localize[Node](self, node: Node) -> Node:
        """Return a copy of a block, or of any part of one, in which all text is translated."""
        localized: Any = node
        match node:
            case str():
                localized = self.translate_text(node)
            case tuple():
                localized = self.build_phrase(*node)
            case list():
                localized = list(map(self.localize, node))
            case _ if is_dataclass(node) and not isinstance(node, Symbol | type):
                localized = replace(node, **{name: self.localize(value) for name, value in vars(node).items()})
        return localized  # type: ignore[no-any-return]

    def translate_text(self, text: str) -> str:
        """Translate `text` without typesetting its symbols."""
        if not isinstance(text, Message | Identifier):
            return sanitize_xml_text(translate(text, self.language))
        return sanitize_xml_text("".join(self._iter_fragments(text)))

    def build_phrase(self, *parts: Span) -> Phrase:
        """Translate `parts`, and typeset the symbols and formulas in them."""
        spans: list[Span] = []
        for part in parts:
            if isinstance(part, Message | Identifier | SymbolText):
                typeset = [*self._typeset(fragment) for fragment in self._iter_fragments(part)]
                spans += [
                    _NO_BREAK_SPACE_PATTERN.sub("\u00a0", span) if isinstance(span, str) else span
                    for span in _merge_strings(typeset)
                ]
            else:
                spans.append(self.localize(part))
        return _merge_strings(spans)

    def _iter_fragments(self, text: str) -> Iterator[str]:
        """Yield the translation of `text` in fragments. Symbols and formulas keep their types."""
        match text:
            case SymbolText() | FormulaText():
                yield text
            case Identifier() if self.instrument_titles.get(text) == text.title_message:
                yield self._format_meter_title(text)
            case Identifier():
                yield from self._iter_fragments(text.title_message)
            case Capitalized():
                first, *others = [*filter(None, self._iter_message_fragments(text))] or [""]
                if isinstance(first, _TranslatedText) and not re.match("[α-ω]", first):  # a Greek letter is a symbol
                    first = _TranslatedText(first[:1].upper() + first[1:])
                yield first
                yield from others
            case ValueWithUnit():
                yield "".join(self._iter_message_fragments(text)).replace(" ", "\u00a0")
            case Message():
                yield from self._iter_message_fragments(text)
            case _:
                fragment = translate(text, self.language)
                for path, short_name in self.short_file_names.items():
                    fragment = fragment.replace(path, short_name)
                yield fragment

    def _iter_message_fragments(self, message: Message) -> Iterator[str]:
        template = translate(Message(message.template), self.language, self.translations)
        if not message.parameters:
            yield _TranslatedText(template)
            return
        for literal, name, format_spec, _ in Formatter().parse(template):
            yield _TranslatedText(literal)
            if name is None:
                continue
            value = message.parameters[name]
            if format_spec or not isinstance(value, str):
                value = translate(Message(f"{{value:{format_spec}}}", value=value), self.language, self.translations)
            yield from self._iter_fragments(value)

    def _format_meter_title(self, meter: Identifier) -> _TranslatedText:
        """Shorten an instrument's title for use in a sentence. Meters of the same model also get their names."""
        title = self.translate_text(meter.title_message).partition(", ")[0]
        if _COMMON_NOUN_PATTERN.fullmatch(title) and title[1:].islower():
            title = title.lower()
        is_ambiguous = list(self.instrument_titles.values()).count(meter.title_message) > 1
        return _TranslatedText(f"{title} ({meter})" if is_ambiguous else title)

    def _typeset(self, fragment: str) -> list[Span]:
        match fragment:
            case SymbolText():
                return [parse_symbol(fragment)]
            case FormulaText():
                return [self.localize(Maths(fragment.row, inline=True))]
            case _TranslatedText():
                pieces = _INLINE_SYMBOL_PATTERN.split(sanitize_xml_text(fragment))
                return [
                    parse_symbol(f"{piece[0]}_{normalize('NFKC', piece[1:].lstrip('_'))}") if index % 2 else piece
                    for index, piece in enumerate(pieces)
                ]
        return [sanitize_xml_text(fragment)]


def abbreviate_paths(sources: Sequence[str]) -> dict[str, str]:
    """Map each of `sources`, longest first, to its file name with only the directories that make it unique."""
    paths = [Path(os.path.abspath(source)).parts for source in sources]  # noqa: PTH100 (symbolic links are not resolved)
    depth = 1
    while len({parts[-depth:] for parts in paths}) < len(set(paths)):
        depth += 1
    short_names = {source: "/".join(parts[-depth:]) for source, parts in zip(sources, paths, strict=True)}
    return dict(sorted(short_names.items(), key=lambda item: -len(item[0])))


def collapse_whitespace(text: str) -> str:
    return sanitize_xml_text(" ".join(text.split()))


def _merge_strings(spans: list[Span]) -> Phrase:
    runs = groupby(spans, lambda span: isinstance(span, str))
    return tuple(filter(None, [*(["".join(map(str, run))] if is_string else run) for is_string, run in runs]))
