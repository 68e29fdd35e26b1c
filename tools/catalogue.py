"""Update the gettext catalogues from the source: `python -m tools.catalogue [DOMAIN ...]`.

Each package of labrig is one domain. The domain `data` holds the messages that are not literals in a call,
such as the titles of quantities and drivers, and is edited by hand. A message that moves to another package keeps its
translation. A reworded one gets the most similar old translation, marked as fuzzy, and a new one gets none.
"""

import ast
import sys
from collections.abc import Iterator
from difflib import get_close_matches
from pathlib import Path
from string import Formatter
from typing import IO, Any

from babel.messages.catalog import Catalog
from babel.messages.extract import extract_from_dir
from babel.messages.pofile import read_po, write_po

from labrig.core.messages import LANGUAGES, LOCALE_DIRECTORY, load_catalogue
from labrig.core.resources import PACKAGE_DIRECTORY
from labrig.web.screens import load_ui_texts

ERROR_CLASS_NAMES = ("InputError", "NoSolutionError", "RequestTooLargeError")
TEMPLATE_ARGUMENTS = {"Message": slice(0, 1)} | dict.fromkeys(ERROR_CLASS_NAMES, slice(1, 3))


def list_domains() -> list[str]:
    return sorted(path.parent.name for path in PACKAGE_DIRECTORY.glob("*/__init__.py"))


def extract_templates(domain: str) -> list[str]:
    """Return the templates of the `Message` calls and UI texts in one package, except those without words."""
    matches = extract_from_dir(PACKAGE_DIRECTORY / domain, [("**.py", _extract_calls)])
    templates = {str(match[2]) for match in matches}
    if domain == "web":
        templates |= {text.template for text in load_ui_texts().values()}
    return sorted(filter(_has_words, templates))


def _extract_calls(file: IO[bytes], *_: Any, **__: Any) -> Iterator[tuple[int, str, str, list[str]]]:
    """Extract the template arguments that are literals. Babel's own extractor also takes parts of expressions."""
    for node in ast.walk(ast.parse(file.read())):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in TEMPLATE_ARGUMENTS:
            for argument in node.args[TEMPLATE_ARGUMENTS[node.func.id]]:
                if isinstance(argument, ast.Constant) and argument.value:
                    yield node.lineno, "gettext", str(argument.value), []


def _has_words(template: str) -> bool:
    return any(character.isalpha() for literal, *_ in Formatter().parse(template) for character in literal)


def read_catalogue(path: Path) -> Catalog:
    if not path.exists():
        header = "# Translations of labrig, under its MIT licence."
        return Catalog(locale=path.parent.name, project="labrig", header_comment=header, fuzzy=False)
    with path.open("rb") as file:
        return read_po(file)


def update_catalogue(domain: str, language: str) -> None:
    """Rewrite one .po file, and print each message that needs a translator."""
    path = LOCALE_DIRECTORY / language / f"{domain}.po"
    catalogue, translations, templates = read_catalogue(path), load_catalogue(language), extract_templates(domain)
    obsolete_ids = [str(entry.id) for entry in catalogue if entry.id and entry.id not in templates]
    for template in templates:
        entry = catalogue.get(template) or catalogue.add(template, translations.get(template, ""))
        if not entry.string and (matches := get_close_matches(template, obsolete_ids, n=1)):
            entry.string = translations.get(matches[0], "")
            entry.flags.add("fuzzy")
        entry.flags &= {"fuzzy"}
        if entry.fuzzy or not entry.string:
            print(f"{path.name}: {template!r} -> {entry.string!r}")
    for template in obsolete_ids:
        catalogue.delete(template)
    if templates or path.exists():
        with path.open("wb") as file:
            write_po(file, catalogue, width=0, no_location=True, sort_output=True)


def main() -> None:
    for language in LANGUAGES[1:]:
        for domain in sys.argv[1:] or list_domains():
            update_catalogue(domain, language)


if __name__ == "__main__":
    main()
