"""The lookup from a header, an option or a typed word to the quantities and tags of a protocol that it may name."""

import re
import unicodedata
from collections.abc import Iterable
from functools import cache, cached_property, lru_cache
from itertools import product
lazy from difflib import SequenceMatcher

from labrig.core.diagnostics import InputError, find_closest_match
from labrig.core.keywords import KEYWORD_LANGUAGES, build_homoglyph_table, fold_text, is_keyword, load_keyword_table
from labrig.core.messages import Identifier, Message, join_messages
from labrig.model.quantities import BUILT_IN_TAGS, Quantity, load_built_in_quantities, split_member_name
from labrig.model.quantity_traits import get_traits, is_setup_quantity
from labrig.model.units import find_unit, find_unit_dimensions
from labrig.protocol.compiled import CompiledProtocol

LENGTH_NAMES = ("length", "section_length")
MAX_NAME_LENGTH = 80
MAX_SYMBOL_LENGTH = 3  # anything longer is a word
CHINESE_PATTERN = "[\u4e00-\u9fff]"

_NEAR_MISS_SIMILARITY = 0.8
_SCRIPT_CHANGE_PATTERN = f"(?<={CHINESE_PATTERN})(?!{CHINESE_PATTERN})|(?<!{CHINESE_PATTERN})(?={CHINESE_PATTERN})"
_WORD_GAP_PATTERN = re.compile(rf"[\s,(]+|{_SCRIPT_CHANGE_PATTERN}")
_WORD_PATTERN = re.compile(r"[^\s_.,:=()|\"'’\u200b\ufeff-]+")
_ELISION_PATTERN = re.compile(r"\b[dl]['’](?=[aeiouh])")
_NUMBERED_PATTERN = re.compile(r"(.*?[^\W\d_])[\s_#.,-]*([1-9]\d{0,3})")
_CAMEL_CASE_PATTERN = re.compile(r"(?<=[a-z]{2})(?=[A-Z])")
_FUNCTION_OF_TIME_PATTERN = re.compile(r"([^\Wu]\w?) ?\([tτ]\)", re.IGNORECASE)

type _Index = dict[str, list[str]]  # names by lookup key


def resolve_name(text: str, protocol: CompiledProtocol, unit_text: str = "") -> str:
    """Resolve `text` to a reading or tag of `protocol`. `unit_text` tells t for time from t for temperature."""
    return get_vocabulary(protocol).require_reading(text, unit_text)


def resolve_result(text: str, protocol: CompiledProtocol) -> str:
    """Resolve `text` to a result of `protocol`, or else to a reading."""
    return get_vocabulary(protocol).require_result(text)


@lru_cache(64)
def get_vocabulary(protocol: CompiledProtocol | None) -> Vocabulary:
    return Vocabulary(protocol)


class Vocabulary:
    """The names of one protocol's quantities, or of all the built-in ones while the protocol is not known."""

    def __init__(self, protocol: CompiledProtocol | None) -> None:
        declarations = protocol.file.own if protocol else {}
        known_quantities = protocol.known_quantities if protocol else load_built_in_quantities()
        self.protocol = protocol
        self.fluid = protocol.fluid if protocol else "water"
        self.declared_quantities = {name: protocol.get_quantity(name) for name in declarations} if protocol else {}
        self.quantities = self.declared_quantities | known_quantities
        self.tags: tuple[str, ...] = protocol.tags if protocol else tuple(load_keyword_table("tags", "en"))
        self.choices = (
            {name: protocol.choices[name] for name in self.tags if name in protocol.choices} if protocol else {}
        )
        listed_names = [name for name in load_keyword_table("readings", "en") if name in self.quantities]
        self.readable_names = dict.fromkeys([*(protocol.readings if protocol else listed_names), *self.tags])
        self.specimen = protocol.specimen if protocol else ()
        self.specimen_names = (*self.specimen, *(tag for tag in BUILT_IN_TAGS if tag not in ("pipe", "note")))
        self.member_rows = protocol.member_rows if protocol else ()
        self.required_inputs = protocol.required_inputs if protocol else {}
        self.derived_names = frozenset(protocol.derivation_rules if protocol else ())
        self._inputs = protocol.inputs.values() if protocol else ()
        self._translations = protocol.translations.values() if protocol else ()
        other_readings = set(listed_names).difference(declarations, self.derived_names)
        self._result_names = self.quantities.keys() - self.readable_names - other_readings
        # A lab's "width" or "speed" need not be what the word lists mean by it.
        self._redefined_names = {
            name for name in declarations if declarations[name].title
        } - load_built_in_quantities().keys()
        self._languages = _load_languages(self.fluid)
        self._get_protocol_index = cache(self._build_protocol_index)
        self._get_meanings = lru_cache(4096)(self._find_meanings)
        self._get_near_miss = lru_cache(1024)(self._find_near_miss)

    def get_quantity(self, name: str) -> Quantity:
        family, number = split_member_name(name)
        if name in self.quantities or not number:
            return self.quantities[name]
        return self.quantities[family].get_member(number)

    def get_identifier(self, name: str) -> Identifier:
        return self.protocol.get_identifier(name) if self.protocol else Identifier(name, name)

    def join_identifiers(self, names: Iterable[str]) -> Message:
        return join_messages(map(self.get_identifier, names))

    def require_reading(self, text: str, unit_text: str = "") -> str:
        if names := self.find_readings(text, unit_text):
            return names[0]
        raise InputError(
            "unknown-quantity",
            'this protocol reads nothing called "{name}".',
            _format_remedy(self.find_near_miss(text), self.readable_names),
            name=text.strip(),
        )

    def require_result(self, text: str) -> str:
        if text in self.quantities:
            return text
        shown = self.protocol.show if self.protocol else ()
        if names := self.find_results(text) + self.find_quantities(text):
            # μ is the discharge coefficient where the protocol shows one, and else the viscosity.
            return max(names, key=lambda name: (name in shown, self.is_symbol(text, name), name in self.readable_names))
        raise InputError(
            "unknown-quantity",
            '"{name}" is not a quantity that labrig knows.',
            _format_remedy(self.find_near_miss(text, self.quantities), shown or self.quantities),
            name=text.strip(),
        )

    def find_readings(self, text: str, unit_text: str = "") -> list[str]:
        """Find the readings and tags that `text` may name, the likeliest first."""
        names = list(filter(self.is_readable, self._get_meanings(text)))
        if len(names) > 1:
            dimensions = find_unit_dimensions(unit_text) if unit_text else []
            fitting = [
                name for name in names if name not in self.tags and self.get_quantity(name).dimension in dimensions
            ]
            names.sort(key=lambda name: (name not in fitting, not self.is_symbol(text, name)))
        return names

    def find_quantities(self, text: str) -> list[str]:
        return [name for name in self.find_readings(text) if name not in self.tags]

    def find_results(self, text: str) -> list[str]:
        return [name for name in self._get_meanings(text) if name in self._result_names]

    def find_alternatives(self, name: str) -> list[str]:
        """Find the readings that may replace `name`, as a head loss may replace a pressure drop."""
        groups = (
            [readings[0] for readings in (*definition.ways, *definition.otherwise)] for definition in self._inputs
        )
        return [
            other
            for group in groups
            if name in group
            for other in group
            if other != name and other in self.readable_names
        ]

    def find_result_inputs(self, result: str) -> list[str]:
        """Find the readings of which a run needs one to compute `result`, if `result` may also be given directly."""
        may_be_given = any((result,) in definition.otherwise and not definition.optional for definition in self._inputs)
        return self.find_alternatives(result) if may_be_given else []

    def find_choice(self, cells: Iterable[str]) -> str:
        """Find the choice with no default whose options include all `cells`, as Venturi and Orifice are meters."""
        texts = {fold_text(cell) for cell in cells if cell}
        for name, choice in self.choices.items():
            titles = list(choice.options.values())
            spellings = [*choice.options, *titles, *(*words for words in choice.words.values())]
            spellings += [table[title] for table in self._translations for title in titles if title in table]
            if texts and not choice.default and texts.issubset(map(fold_text, spellings)):
                return name
        return ""

    def find_near_miss(self, text: str, candidates: Iterable[str] = ()) -> str:
        """Find the name among `candidates`, or else among the readable names, that `text` is likely a typo of."""
        return self._get_near_miss(text, frozenset(candidates or self.readable_names))

    def accepts_unit(self, text: str, unit_text: str) -> bool:
        """Return whether `unit_text` fits one of the readings that `text` may name."""
        return any(find_unit(unit_text, self.get_quantity(name).dimension) for name in self.find_quantities(text))

    def is_known(self, text: str) -> bool:
        """Return whether `text` names anything, even of another protocol."""
        return self.is_protocol_keyword(text) or bool(self._get_meanings(text))

    def is_readable(self, name: str) -> bool:
        return self._get_family(name) in self.readable_names

    def is_setup(self, name: str) -> bool:
        """Return whether `name` describes the rig or the fluid, as opposed to being read at each point."""
        quantity = self.quantities.get(self._get_family(name))
        is_optional_reading = name in self.readable_names and name not in self.required_inputs
        return name in self.tags or bool(quantity and is_setup_quantity(quantity, is_optional_reading))

    def is_protocol_keyword(self, text: str) -> bool:
        return is_keyword(text.strip(" :=#\"'"), "cells.protocol")

    def is_ambiguous_length(self, text: str) -> bool:
        """Return whether `text` may be the whole length or one section's. The name section_length is neither."""
        if text.strip().lower() in LENGTH_NAMES or not all(map(self.is_readable, LENGTH_NAMES)):
            return False
        words = re.sub(r"(?<![a-zA-Z])[lL]\b(?!['’])", "", text)
        return any(language.is_ambiguous_length(words) for language in self._languages)

    def is_symbol(self, text: str, name: str) -> bool:
        """Return whether `text` is the symbol of `name`. Case tells H from h."""
        is_quantity = self._get_family(name) in self.quantities
        return is_quantity and self.get_quantity(name).symbol.replace("_", "") == text.replace("_", "")

    def _find_near_miss(self, text: str, candidates: frozenset[str]) -> str:
        match = _NUMBERED_PATTERN.fullmatch(text.strip())
        if match and (family := self.find_near_miss(match[1], candidates)):
            return f"{family}_{match[2]}" if family in self.quantities and self.quantities[family].numbered else family
        # Among all the languages in Latin letters, too many words would be similar by chance.
        language = next((language for language in self._languages if language.has_script_of(text)), self._languages[0])
        entries = [*language.index.items(), *self._get_protocol_index(language).items()]
        names_by_key = {
            key: name
            for key, names in entries
            if len(key) > MAX_SYMBOL_LENGTH
            for name in names[::-1]
            if name in candidates
        }
        key = language.get_keys(text[:MAX_NAME_LENGTH])[0]
        closest = find_closest_match(key, names_by_key, _NEAR_MISS_SIMILARITY)
        common_count = sum(block.size for block in SequenceMatcher(None, key, closest).get_matching_blocks())
        fewer, more = sorted([len(key) - common_count, len(closest) - common_count])
        is_typo = (fewer < 2 and more < 4) or set(key) == set(closest)  # and not another word after "pressure"
        return names_by_key[closest] if closest and is_typo and not closest[-1].isdigit() else ""

    def _find_meanings(self, text: str) -> list[str]:
        if len(text) > MAX_NAME_LENGTH:
            return []
        if match := _FUNCTION_OF_TIME_PATTERN.fullmatch(text):  # h(t) is one level against time, not a piezometer
            return [name for name in self._get_meanings(match[1]) if not get_traits(name).confused_with]
        names = (
            self._look_up(text)
            or self._look_up_word_and_symbol(text)
            or self._look_up(_CAMEL_CASE_PATTERN.sub(" ", text))
        )
        normalized = unicodedata.normalize("NFKC", text.replace("²", "^").replace("№", " ")).strip(" :")
        if match := _NUMBERED_PATTERN.fullmatch(normalized):
            families = [name for name in self._get_meanings(match[1]) if name in self.quantities]
            members = [f"{name}_{match[2]}" for name in families if self.quantities[name].numbered]
            names = names + (members or families)  # "time 1" and "time 2" are two columns for the time
        return list(dict.fromkeys(names))

    def _look_up(self, text: str) -> list[str]:
        """Look `text` up among the protocol's own spellings, and then in the first language that knows it."""
        for language in self._languages:
            index = self._get_protocol_index(language) if language.code == "en" or language.has_script_of(text) else {}
            protocol_names = [*index.get(key, ()) for key in language.get_keys(text)] if index else []
            listed_names = language.find_names(text)
            if protocol_names or listed_names:
                return protocol_names + [
                    name for name in listed_names if not self._is_shadowed(text, name, protocol_names)
                ]
        return []

    def _look_up_word_and_symbol(self, text: str) -> list[str]:
        """Look up "Flow rate Q". Both halves must name the same quantity, so that "time error" names none."""
        for gap in _WORD_GAP_PATTERN.finditer(text):
            first = self._look_up(text[: gap.start()])
            second = self._look_up(text[gap.end() :]) if first else []
            # A symbol may narrow the word: "Head H1" is head_start, and "Head h1" a piezometer's level.
            narrower = [
                name
                for word in first
                for name in second
                if word in (*name.split("_"), *get_traits(name).confused_with[-1:])
            ]
            if names := [name for name in first if name in second] + narrower:
                return names
        return []

    def _build_protocol_index(self, language: _Language) -> _Index:
        spellings = [(name, name) for name in (*self.quantities, *self.tags)]
        spellings += [
            (text, name) for name, quantity in self.quantities.items() for text in (quantity.title, quantity.symbol)
        ]
        spellings += [(text, name) for name, quantity in self.quantities.items() for text in quantity.names]
        spellings += [(text, name) for name, choice in self.choices.items() for text in (choice.title, *choice.names)]
        titles = [(definition.title, name) for name, definition in (self.declared_quantities | self.choices).items()]
        spellings += [(table[title], name) for table in self._translations for title, name in titles if title in table]
        return language.build_index(
            (text, name) for text, name in spellings if text and (not language.script or language.has_script_of(text))
        )

    def _is_shadowed(self, text: str, name: str, protocol_names: list[str]) -> bool:
        """Return whether a declared quantity hides the listed `name`: neither unit nor case tells them apart."""
        declared = [self.declared_quantities[other] for other in protocol_names if other in self.declared_quantities]
        return name in self._redefined_names or any(
            quantity.dimension == self.quantities[name].dimension
            and (self.is_symbol(text, quantity.name) or fold_text(text) != fold_text(quantity.symbol))
            for quantity in declared
            if name in self.quantities
        )

    def _get_family(self, name: str) -> str:
        return name if name in self.quantities else split_member_name(name)[0]


class _Language:
    """The word lists of one language in labrig/words, indexed on first use."""

    def __init__(self, code: str, fluid: str) -> None:
        self.code = code
        self._fluid = fluid
        self._grammar = load_keyword_table("grammar", code)
        self.script = "".join(self._grammar.get("script", ()))  # a range such as "a-z"; "" for Latin letters
        self.get_keys = lru_cache(4096)(self._build_keys)

    @cached_property
    def index(self) -> _Index:
        tables = (load_keyword_table(table, self.code) for table in ("readings", "tags", "results"))
        spellings = [(word, name) for table in tables for name, words in table.items() for word in words]
        return self.build_index([*spellings, *product(self._ambiguous_lengths, LENGTH_NAMES)])

    def build_index(self, spellings: Iterable[tuple[str, str]]) -> _Index:
        """Index pairs of a spelling and a name."""
        index: _Index = {}
        for text, name in spellings:
            for key in self._build_keys(text, min_word_count=2):  # "air pressure" must not match "pressure"
                index.setdefault(key, []).append(name)
        return index

    def find_names(self, text: str) -> list[str]:
        return [*self.index.get(key, ()) for key in self.get_keys(text)] if self._may_know(text) else []

    def is_ambiguous_length(self, text: str) -> bool:
        return self._may_know(text) and not self._ambiguous_length_keys.isdisjoint(self.get_keys(text))

    def has_script_of(self, text: str) -> bool:
        return bool(self.script) and any(self.script[0] <= letter <= self.script[2] for letter in text.lower())

    def _may_know(self, text: str) -> bool:
        """Leave symbols to English, and each script to its language."""
        if self.script:
            return self.has_script_of(text)
        return self.code == "en" or any(len(word) > MAX_SYMBOL_LENGTH for word in _WORD_PATTERN.findall(text))

    @cached_property
    def _ambiguous_lengths(self) -> list[str]:
        parts = load_keyword_table("either_length", self.code)
        pairs = [*product(parts.get("between", ()), parts.get("taps", ()))]
        pairs += product(parts.get("tap", ()), parts.get("spacing", ()))
        return [*parts.get("alone", ()), *map(" ".join, pairs)]

    @cached_property
    def _ambiguous_length_keys(self) -> set[str]:
        return set(self.build_index((text, "") for text in self._ambiguous_lengths))

    @cached_property
    def _fillers(self) -> set[str]:
        grammars = [self._grammar, load_keyword_table("grammar", "en")] if self.script else [self._grammar]
        words = [*grammar.get(topic, ()) for grammar in grammars for topic in ("fillers", self._fluid)]
        return set(self._split_words(" ".join(words)))

    @cached_property
    def _affix_patterns(self) -> tuple[str, str]:
        """The patterns of the words that are written together with their neighbours, and of the endings."""
        glued, endings = (fold_text("|".join(self._grammar.get(topic, ()))) for topic in ("glued", "endings"))
        return glued, endings and rf"(?<=[^\W\d_]{{{self._grammar['stem'][0]}}})(?:{endings})(?![^\W\d_])"

    def _build_keys(self, text: str, min_word_count: int = 1) -> list[str]:
        """Build the lookup keys: the significant words in sorted order, and all the words run together."""
        words = self._split_words(text)
        significant = [word for word in words if word not in self._fillers]
        has_word = any(len(word) > MAX_SYMBOL_LENGTH or word >= "\u4e00" for word in significant)
        if len(words) > 1 and len(significant) >= min_word_count and has_word:
            return ["".join(sorted(significant)), "".join(words)]
        return ["".join(words)]

    def _split_words(self, text: str) -> list[str]:
        text = fold_text(text.replace("²", "^2").replace("\u0307", " dot ")).replace("∆", "δ")
        text = _ELISION_PATTERN.sub("", text)
        glued, endings = self._affix_patterns
        if glued:
            text = re.sub(f"({glued})", r" \1 ", re.sub(_SCRIPT_CHANGE_PATTERN, " ", text) if self.script else text)
        if endings:
            text = re.sub(endings, "", text)
        return _WORD_PATTERN.findall(
            text if text.isascii() else text.translate(build_homoglyph_table("look_alikes.headers"))
        )


@cache
def _load_languages(fluid: str) -> list[_Language]:
    """Load every language, with English first."""
    return [_Language(code, fluid) for code in KEYWORD_LANGUAGES]


def _format_remedy(near_miss: str, names: Iterable[str]) -> Message:
    if near_miss:
        return Message('Did you mean "{name}"?', name=near_miss)
    return Message("Use one of: {names}.", names=", ".join(names))
