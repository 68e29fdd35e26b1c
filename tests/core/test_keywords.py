import re
import tomllib
from pathlib import Path

import pytest

import labrig
from labrig.core.keywords import KEYWORD_LANGUAGES, build_keyword_pattern, is_keyword

PACKAGE = Path(labrig.__file__).parent


def load_tables(language):
    return tomllib.loads((PACKAGE / "words" / f"{language}.toml").read_text("utf-8"))


def test_keyword_files_match_language_list():
    assert {file.stem for file in (PACKAGE / "words").glob("*.toml")} == set(KEYWORD_LANGUAGES)


@pytest.mark.parametrize("language", KEYWORD_LANGUAGES)
def test_keywords_are_stripped_and_not_empty(language):
    for table in load_tables(language).values():
        assert all(word and word == word.strip() for line in table.values() for word in line.split("|"))


@pytest.mark.parametrize("text", ["Mean", "СРЕДНЕЕ", "Écart type", "ecart type", "Média", "Mittelwert", "平均值"])
def test_matching_ignores_case_accents_and_suffixes(text):
    assert is_keyword(text, "cells.summary")
    assert re.fullmatch(build_keyword_pattern("cells.summary"), text, re.IGNORECASE)


@pytest.mark.parametrize("text", ["", "meander", "средняя труба", "mean 2"])
def test_partial_cell_does_not_match(text):
    assert not is_keyword(text, "cells.summary")
    assert not re.fullmatch(build_keyword_pattern("cells.summary"), text, re.IGNORECASE)


def test_python_source_has_no_cyrillic():
    sources = {file.relative_to(PACKAGE).as_posix(): file.read_text("utf-8") for file in PACKAGE.rglob("*.py")}
    matches = [name for name, source in sources.items() if re.search("[\u0400-\u04ff]", source)]
    assert matches == []
