"""The keywords that users write in sheets and at prompts, in seven languages.

They are stored in labrig/words/LANGUAGE.toml. A topic such as "cells.total" is the key `total` of the table `[cells]`.
Its keywords are separated by bars: `total = "total|sum"`. A language may omit a topic.
"""

import re
import tomllib
import unicodedata
from functools import cache

from labrig.core.resources import PACKAGE_DIRECTORY

KEYWORD_LANGUAGES = ("en", "ru", "fr", "es", "pt", "de", "zh")

_COMBINING_MARK_PATTERN = re.compile("[\u0300-\u036f]")


@cache
def get_keywords(topic: str) -> tuple[str, ...]:
    """Return the keywords of `topic` in every language, spelled as in the files.

    >>> get_keywords("answers.yes")[:2]
    ('y', 'yes')
    """
    table_name, key = topic.split(".")
    return load_keyword_table(table_name)[key]


def is_keyword(text: str, topic: str) -> bool:
    """Return whether the whole of `text` is a keyword of `topic`, ignoring case and accents.

    >>> is_keyword(" MEDIA", "cells.summary"), is_keyword("medial", "cells.summary")
    (True, False)
    """
    keywords, stems = _get_folded_keywords(topic)
    text = fold_text(text.strip())
    return text in keywords or (text.startswith(stems) and text.isalpha())


@cache
def build_keyword_pattern(topic: str) -> str:
    """Build a non-capturing regular expression for any keyword of `topic`, with or without its accents."""
    spellings = {*((word, strip_accents(word))) for word in get_keywords(topic)}
    longest_first = sorted(spellings, key=lambda word: (-len(word), word))
    patterns = (re.escape(word[:-1]) + r"\w*" if _is_stem(word) else re.escape(word) for word in longest_first)
    return f"(?:{'|'.join(patterns)})"


@cache
def load_keyword_table(table_name: str, language: str | None = None) -> dict[str, tuple[str, ...]]:
    """Load the keywords of each key of a table, in `language` or by default in all languages."""
    keywords: dict[str, tuple[str, ...]] = {}
    for file_language in [language] if language else KEYWORD_LANGUAGES:
        for key, line in _load_keyword_file(file_language).get(table_name, {}).items():
            keywords[key] = (*keywords.get(key, ()), *line.split("|"))
    return keywords


@cache
def build_homoglyph_table(topic: str) -> dict[int, str]:
    """Build a table for `str.translate` from a topic in which each keyword is a letter and its replacement."""
    return {ord(pair[0]): pair[1] for pair in get_keywords(topic)}


def fold_text(text: str) -> str:
    """Apply `strip_accents` to `text`, and convert it to lower case.

    >>> fold_text("Débit Ｑ₁")
    'debit q1'
    """
    return strip_accents(text).lower()


def normalize_name(text: str) -> str:
    """Normalize the case and the whitespace of `text` for comparison. Unlike `fold_text`, keep its accents."""
    return " ".join(text.casefold().split())


def strip_accents(text: str) -> str:
    """Remove accents from `text`, and replace full-width, superscript and subscript characters by ordinary ones."""
    return _COMBINING_MARK_PATTERN.sub("", unicodedata.normalize("NFKD", text)).replace("ß", "ss")


def _is_stem(keyword: str) -> bool:
    """Return whether `keyword` ends in *, which matches any suffix."""
    return keyword.endswith("*") and keyword[:-1].isalpha()


@cache
def _get_folded_keywords(topic: str) -> tuple[frozenset[str], tuple[str, ...]]:
    """Return the folded keywords of `topic`, and the stems among them."""
    keywords = frozenset(map(fold_text, get_keywords(topic)))
    return keywords, tuple(keyword[:-1] for keyword in keywords if _is_stem(keyword))


@cache
def _load_keyword_file(language: str) -> dict[str, dict[str, str]]:
    return tomllib.loads((PACKAGE_DIRECTORY / "words" / f"{language}.toml").read_text("utf-8"))
