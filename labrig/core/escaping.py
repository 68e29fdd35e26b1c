"""Escaping of user text for CSV files, terminals and shells."""

import re

_CONTROL_CHARACTER_PATTERN = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_SURROGATE_PATTERN = re.compile(r"[\ud800-\udfff]")
_UNQUOTABLE_PATTERN = re.compile(r"""[$`"“”„\t\n\r]|%.*%|!(?![ =])|\\\\|\\$""")  # expanded inside double quotes


def replace_surrogates(text: str) -> str:
    """Return `text` encodable as UTF-8. Python decodes the invalid bytes of a file name as surrogates."""
    return _SURROGATE_PATTERN.sub("\ufffd", text)


def escape_csv_formula(text: str) -> str:
    """Prefix `text` with an apostrophe if a spreadsheet would evaluate it as a formula."""
    text = replace_surrogates(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text


def replace_control_characters(text: str) -> str:
    """Replace the characters of `text` that a terminal would interpret, or that are invalid in a document."""
    return _CONTROL_CHARACTER_PATTERN.sub("\ufffd", text)


def escape_shell_argument(text: str) -> str | None:
    """Quote `text` as one literal argument of a POSIX shell, PowerShell and cmd. Return None if that is impossible.

    >>> escape_shell_argument("run.csv"), escape_shell_argument("1=head [cm]"), escape_shell_argument("$N$=dp")
    ('run.csv', '"1=head [cm]"', None)
    """
    if re.fullmatch(r"--?[a-z][a-z-]*|[\w/.][\w/.:-]*", text):
        return text
    if not text or _UNQUOTABLE_PATTERN.search(text) or _CONTROL_CHARACTER_PATTERN.search(text):
        return None
    return f'"{text}"'
