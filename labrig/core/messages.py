"""Translatable messages. The source language is English, and the gettext catalogues are in labrig/locale."""

import tomllib
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from string import Formatter
from typing import Any, Self

lazy from babel.messages.pofile import read_po

from labrig.core.resources import PACKAGE_DIRECTORY, get_data_directory

LANGUAGES = ("en", "ru")
LOCALE_DIRECTORY = PACKAGE_DIRECTORY / "locale"
_DECIMAL_COMMA_LANGUAGES = {"ru"}


class Message(str):
    """An English string that keeps its template and parameters, so that `translate` can render it in any language.

    A parameter that is a Message or an Identifier is translated too, and a float gets the language's decimal mark.
    Any other parameter, such as a user's label, is inserted unchanged.
    """

    template: str
    parameters: dict[str, object]

    def __new__(cls, template: str, /, **parameters: object) -> Self:
        message = super().__new__(cls, template.format(**parameters) if parameters else template)
        message.template = template
        message.parameters = parameters
        return message

    def __getnewargs_ex__(self) -> tuple[tuple[str], dict[str, object]]:  # for copy and pickle
        return (self.template,), self.parameters

    def iter_parameters(self) -> Iterator[tuple[str, object]]:
        """Yield the name and value of each parameter, after those of the messages that are nested in it."""
        for name, value in self.parameters.items():
            if isinstance(value, Message):
                yield from value.iter_parameters()
            yield name, value


class Identifier(str):
    """The name of a quantity, a choice, an instrument or a protocol, with its title.

    As a string it is the name, which the terminal and scripts need. `translate` gives the title, which the page and
    reports show.
    """

    title_message: str

    def __new__(cls, name: str, title: str) -> Self:
        identifier = super().__new__(cls, name)
        identifier.title_message = title
        return identifier

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]  # for copy and pickle
        return str(self), self.title_message


class FormattedNumber(str):
    """A number that is already rounded for display, and whose decimal mark still depends on the language."""

    __slots__ = ()


class SymbolText(str):
    """The symbol of a quantity, such as Δp_th, which reports typeset with its subscript."""

    __slots__ = ()


def join_messages(parts: Iterable[str], separator: str = ", ") -> Message:
    """Join strings into one Message in which each part remains translatable."""
    parameters = {f"part{index}": part for index, part in enumerate(parts)}
    return Message(separator.join(f"{{{name}}}" for name in parameters), **parameters)


def truncate_text(text: str, max_length: int = 120) -> str:
    """Strip `text` and shorten it to `max_length` characters, for quoting in a message."""
    text = text.strip()
    return text if len(text) <= max_length else text[: max_length - 3] + "..."


def translate(text: str, language: str, extra_translations: Mapping[str, str] | None = None) -> str:
    """Render `text` in `language`, or in English if it has no translation.

    `extra_translations` is the table of a lab's own protocol, and takes precedence over the catalogue.
    """
    if isinstance(text, Identifier):
        return translate(text.title_message, language, extra_translations)
    if isinstance(text, FormattedNumber) and language in _DECIMAL_COMMA_LANGUAGES:
        return text.replace(".", ",")
    if not isinstance(text, Message):
        return str(text)
    template = text.template
    if language != "en":
        template = (extra_translations or {}).get(template) or load_catalogue(language).get(template, template)
    if not text.parameters:
        return template
    return _TranslatingFormatter(language, extra_translations).format(template, **text.parameters)


@cache
def load_catalogue(language: str) -> dict[str, str]:
    """Load the translation of every template, from the .po files and from the built-in protocol files."""
    catalogue: dict[str, str] = {}
    for path in sorted(get_data_directory("protocols").rglob("*.toml")):
        catalogue |= tomllib.loads(path.read_text("utf-8")).get("translations", {}).get(language, {})
    for path in sorted((LOCALE_DIRECTORY / language).glob("*.po")):
        with path.open("rb") as file:
            catalogue |= {str(entry.id): str(entry.string) for entry in read_po(file) if entry.id and entry.string}
    return catalogue


class _TranslatingFormatter(Formatter):
    def __init__(self, language: str, extra_translations: Mapping[str, str] | None) -> None:
        self.language = language
        self.extra_translations = extra_translations

    def format_field(self, value: Any, format_spec: str) -> str:
        if isinstance(value, float):
            value = FormattedNumber(format(value, format_spec))
            format_spec = ""
        if isinstance(value, str):
            value = translate(value, self.language, self.extra_translations)
        return format(value, format_spec)
