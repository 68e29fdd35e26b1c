"""Resolve the text that a run gives for a choice, such as "Tap water", to one of the protocol's options."""

import re

import numpy as np
from numpy.typing import NDArray

from labrig.core.diagnostics import InputError, add_error_location, format_name_suggestion
from labrig.core.keywords import strip_accents
from labrig.core.messages import Message
from labrig.protocol.compiled import CompiledProtocol
from labrig.runs.run import Run


def resolve_choice(run: Run, name: str) -> tuple[NDArray[np.str_], list[str]]:
    """Return the option of the choice `name` for each row, and the assumptions made. Other tags keep their text."""
    blank = [""] * len(run)
    texts = run.tags.get(name) or blank
    choice = run.protocol.choices.get(name)
    if not choice:
        return np.array(texts), []
    aliases = _build_option_aliases(run.protocol, name)
    assumptions = list[str]()
    options = {"": ""}
    for row_index, text in enumerate(texts):
        if text in options:
            continue
        with add_error_location(run.get_location(row_index, name)):
            options[text] = option = parse_option(run.protocol, name, text)
        if option in choice.options and _normalize_text(text) not in aliases:
            assumptions.append(Message('"{text}" is taken as: {option}.', text=text, option=choice.options[option]))
    # A session stores the content of the pipe as its `grid` tag.
    grids, labels = ((choice.from_label and run.tags.get(tag)) or blank for tag in ("grid", "label"))
    defaults = {label: aliases.get(_normalize_text(label), choice.default) for label in {*grids, *labels}}
    rows = zip(texts, grids, labels, strict=True)
    return np.array([options[text] or defaults[grid or label] for text, grid, label in rows]), assumptions


def parse_option(protocol: CompiledProtocol, name: str, text: str) -> str:
    """Return the option with the longest alias that occurs in `text`. An open choice accepts any other `text`."""
    choice = protocol.choices[name]
    normalized = _normalize_text(text)
    aliases = _build_option_aliases(protocol, name)
    matches = [alias for alias in aliases if f" {alias} " in f" {normalized} "]
    options = {aliases[alias] for alias in matches if len(alias) == max(map(len, matches))}
    if len(options) == 1:
        return options.pop()
    if choice.open:
        return text
    raise InputError(
        "unknown-option",
        '"{text}" is no {title} that this protocol knows.',
        format_name_suggestion(text, choice.options),
        text=text,
        title=choice.title,
    )


def _build_option_aliases(protocol: CompiledProtocol, name: str) -> dict[str, str]:
    """Map the normalized name, title, translated titles and synonyms of each option to that option."""
    choice = protocol.choices[name]
    aliases = dict[str, str]()
    for option, title in choice.options.items():
        translated_titles = [table.get(title, title) for table in protocol.translations.values()]
        for alias in (*translated_titles, title, *choice.words.get(option, ()), option):
            aliases[_normalize_text(alias)] = option
    aliases.pop("", None)
    return aliases


def _normalize_text(text: str) -> str:
    """Convert `text` to lower case, and remove its accents and punctuation."""
    return " ".join(re.findall(r"[^\W_]+", strip_accents(text.casefold())))
