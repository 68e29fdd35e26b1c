"""The description of one input of a step, which the front ends render and the simulated rig answers."""

from dataclasses import dataclass
from typing import Literal

from labrig.model.units import Unit

# A "choice" accepts only its options. A "word" suggests options, and accepts other answers too.
type FieldKind = Literal["number", "text", "choice", "word", "bank", "rise", "stopwatch", "marks", "lap"]
type DefaultOrigin = Literal["", "before", "simulated", "taken-back"]


@dataclass(frozen=True, slots=True)
class PromptField:
    """One input of a step, such as a number, a choice or a lap."""

    name: str  # the key of its answer
    kind: FieldKind
    title: str
    symbol: str = ""
    unit: Unit | None = None  # of a bare number
    hint: str = ""
    default: str = ""  # never a measurement of an earlier point
    origin: DefaultOrigin = ""  # of the default
    optional: bool = False  # an empty answer skips it; for a lap, that ends the series early
    choices: tuple[str, ...] = ()
    choice_titles: tuple[str, ...] = ()
    meter: str | None = None  # the live meter that can capture it
    channel: str | None = None
    answer: str | None = None  # the saved answer; "" if it was skipped
