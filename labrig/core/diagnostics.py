"""Errors and warnings as data: a stable code, a location, a cause, a remedy and typed fixes."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, fields, replace
from difflib import get_close_matches
from enum import StrEnum
from typing import Any, Self

from labrig.core.fixes import Fix, Option
from labrig.core.messages import Identifier, Message, join_messages


class Severity(StrEnum):
    ERROR = "error"  # labrig stops
    CRITICAL_WARNING = "critical-warning"  # shown before the results, which it may invalidate
    WARNING = "warning"


@dataclass(frozen=True, slots=True)
class Location:
    """The part of the user's input that a diagnostic is about. Fields that do not apply keep their defaults."""

    file: str = ""
    _: KW_ONLY
    worksheet: str = ""
    option: Option | None = None
    key: str = ""  # a dotted key of a TOML or JSON file
    line: int | None = None  # of a text file, from 1
    point: int | None = None  # of a session, from 1
    row: int | None = None  # of a sheet, from 1
    column: int | None = None  # of a sheet, from 0
    header: str = ""
    details: tuple[str, ...] = ()  # any other part, such as a step or a meter, outermost first

    def __bool__(self) -> bool:
        return self != NO_LOCATION

    def __or__(self, inner: Location) -> Location:
        """Combine this location with a more specific one, whose fields take precedence."""
        values = {field.name: getattr(inner, field.name) for field in fields(inner)}
        given: dict[str, Any] = {name: value for name, value in values.items() if value not in (None, "")}
        given["details"] = (*self.details, *inner.details)
        return replace(self, **given)

    def to_message(self) -> Message:
        """Format the location from its outermost part to its innermost.

        >>> print(Location("run.csv", row=9, header="time [s]").to_message())
        run.csv, row 9, "time [s]"
        """
        has_column = self.column is not None and not (self.header and self.row)
        parts = [
            self.file,
            self.worksheet and Message('worksheet "{name}"', name=self.worksheet),
            self.option and _format_option(self.option),
            self.key and Message('key "{key}"', key=self.key),
            self.line and Message("line {number}", number=self.line),
            self.point and Message("point {number}", number=self.point),
            self.row and Message("row {number}", number=self.row),
            has_column and Message("column {number}", number=format_column_letters(self.column or 0)),
            self.header and Message('"{header}"', header=self.header),
            *self.details,
        ]
        return join_messages(part for part in parts if isinstance(part, str) and part)


NO_LOCATION = Location()


@dataclass(frozen=True, slots=True)
class Diagnostic:
    """An error or a warning. Code and tests match on `code`, never on the wording.

    `cause` and `remedy` name no flag and no control. `fixes` together resolve the diagnostic, and each of
    `alternatives` is another option that the user may choose. A diagnostic with `answers` is a question: each answer
    is a tuple of fixes that apply together, none is preselected, and `fixes` then holds only placeholders.
    """

    code: str
    cause: str
    remedy: str = ""
    location: Location = NO_LOCATION
    fixes: tuple[Fix, ...] = ()
    _: KW_ONLY
    alternatives: tuple[Fix, ...] = ()
    answers: tuple[tuple[Fix, ...], ...] = ()
    severity: Severity = Severity.WARNING

    @property
    def is_critical(self) -> bool:
        return self.severity is Severity.CRITICAL_WARNING

    @property
    def parameters(self) -> dict[str, object]:
        """The values in the cause and the remedy, by name."""
        messages = [text for text in (self.remedy, self.cause) if isinstance(text, Message)]
        return {name: value for message in messages for name, value in message.iter_parameters()}

    @property
    def explanation(self) -> Message:
        """The cause and the remedy, without the location."""
        return join_messages(filter(None, [self.cause, self.remedy]), " ")

    @property
    def message(self) -> Message:
        return join_messages(filter(None, [self.location.to_message(), self.explanation]), ": ")


class InputError(Exception):
    """Input that labrig cannot use. `diagnostics` has one item for each fault.

    `cause` and `remedy` are Messages, or templates that are filled from `parameters` and translated as a Message is.

    >>> print(InputError("not-a-number", '"{text}" is not a number.', "Correct it.", Location(row=9), text="3l.2"))
    row 9: "3l.2" is not a number. Correct it.
    """

    diagnostics: tuple[Diagnostic, ...]

    def __init__(
        self,
        code: str,
        cause: str,
        remedy: str = "",
        location: Location = NO_LOCATION,
        fixes: Iterable[Fix] = (),
        *,
        alternatives: Iterable[Fix] = (),
        answers: Iterable[Iterable[Fix]] = (),
        **parameters: object,
    ) -> None:
        diagnostic = Diagnostic(
            code,
            _fill_template(cause, parameters),
            _fill_template(remedy, parameters),
            location,
            tuple(fixes),
            alternatives=tuple(alternatives),
            answers=tuple(map(tuple, answers)),
            severity=Severity.ERROR,
        )
        self.diagnostics = (diagnostic,)

    @classmethod
    def from_diagnostics(cls, diagnostics: Iterable[Diagnostic]) -> Self:
        error = cls.__new__(cls)
        error.diagnostics = tuple(replace(diagnostic, severity=Severity.ERROR) for diagnostic in diagnostics)
        return error

    def with_changes(self, **changes: Any) -> Self:
        """Return a copy in which these fields of every diagnostic are replaced."""
        return self.from_diagnostics(replace(diagnostic, **changes) for diagnostic in self.diagnostics)

    def with_hint(self, hint: str, fixes: Sequence[Fix] = (), separator: str = " ") -> Self:
        """Return a copy with `hint` after the last remedy, and with `fixes` after the last fix."""
        *others, last = self.diagnostics
        remedy = join_messages(filter(None, [last.remedy, hint]), separator)
        return self.from_diagnostics([*others, replace(last, remedy=remedy, fixes=(*last.fixes, *fixes))])

    @property
    def code(self) -> str:
        """The code of the first fault."""
        return self.diagnostics[0].code

    @property
    def location(self) -> Location:
        """The location that all the faults share, if there is one."""
        locations = {diagnostic.location for diagnostic in self.diagnostics}
        return locations.pop() if len(locations) == 1 else NO_LOCATION

    @property
    def place(self) -> Message:
        return self.location.to_message()

    @property
    def cause(self) -> str:
        """The cause of one fault, or a list of several with their remedies."""
        if len(self.diagnostics) == 1:
            return self.diagnostics[0].cause
        lines = [diagnostic.explanation if self.location else diagnostic.message for diagnostic in self.diagnostics]
        return join_messages([Message("there are {count} errors:", count=len(lines)), *lines], "\n  - ")

    @property
    def remedy(self) -> str:
        return self.diagnostics[0].remedy if len(self.diagnostics) == 1 else ""

    @property
    def fixes(self) -> tuple[Fix, ...]:
        return tuple(dict.fromkeys(*diagnostic.fixes for diagnostic in self.diagnostics))

    @property
    def message(self) -> Message:
        return Diagnostic(self.code, self.cause, self.remedy, self.location).message

    def __str__(self) -> str:
        return str(self.message)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_diagnostics, (self.diagnostics,)


@contextmanager
def add_error_location(location: Location) -> Iterator[None]:
    """Complete the location of any InputError that is raised inside the block."""
    try:
        yield
    except InputError as error:
        diagnostics = (replace(item, location=location | item.location) for item in error.diagnostics)
        raise error.from_diagnostics(diagnostics) from None


def combine_errors(input_errors: Iterable[InputError]) -> InputError:
    """Combine errors into one, so that the user can correct all the faults at once."""
    return InputError.from_diagnostics(*error.diagnostics for error in input_errors)


@contextmanager
def convert_os_errors(path: object) -> Iterator[None]:
    """Convert an OSError from reading or writing `path` into an InputError."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(
            "file-not-found",
            "there is no such file or folder.",
            "Check the name and the current folder.",
            Location(str(path)),
        ) from None
    except OSError as error:
        raise InputError(
            "file-access",
            "the file cannot be used ({reason}).",
            "Close it in other programs, and check the name, the permissions and the free disk space.",
            Location(str(path)),
            reason=error.strerror or str(error),
        ) from None


def find_closest_match(word: str, candidates: Iterable[str], min_similarity: float = 0.6) -> str:
    """Return the candidate that is most similar to `word`, or "" if none reaches `min_similarity`."""
    return next(iter(get_close_matches(word, list(candidates), n=1, cutoff=min_similarity)), "")


def format_name_suggestion(word: str, candidates: Iterable[str]) -> Message:
    """Format the remedy for an unknown name: the closest candidate, or else all of them."""
    names = list(candidates)
    if match := find_closest_match(word.lower(), names):
        return Message('Did you mean "{name}"?', name=match)
    return Message("Use one of: {names}.", names=", ".join(names))


def format_column_letters(index: int) -> str:
    """Format a zero-based column index as a spreadsheet does.

    >>> format_column_letters(0), format_column_letters(27)
    ('A', 'AB')
    """
    quotient, remainder = divmod(index, 26)
    return (format_column_letters(quotient - 1) if quotient else "") + chr(ord("A") + remainder)


def _fill_template(template: str, parameters: dict[str, object]) -> str:
    """Create a Message from a plain string, with those of `parameters` that it names."""
    if type(template) is not str or not template:
        return template
    return Message(template, **{name: value for name, value in parameters.items() if "{" + name in template})


def _format_option(option: Option) -> Identifier:
    """Format an option with its flag for the terminal, and by its value alone for the page and reports."""
    value = f'"{option.value}"' if option.value else ""
    return Identifier(f"--{option.name} {value}".strip(), value or Message("the options"))
