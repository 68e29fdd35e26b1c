"""The keys of a protocol file. docs/protocol-keys.md describes each.

Nearly every key has a default, because a file may override a single key of a part that it includes.
"""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, model_validator

from labrig.core.diagnostics import InputError, Location, add_error_location, format_name_suggestion
from labrig.core.files import NameList, TomlTable, TranslatableText, ensure_list
from labrig.core.fixes import PLACEHOLDER, AddFormula, Fix, MapColumn, SetValue
from labrig.formula.parser import parse_condition, parse_formula

PROTOCOL_FORMAT_VERSION = 2
PLACEHOLDER_PATTERN = re.compile(r"\{([^\W\d]\w*)\}")  # {name} in a message
GROUP_BY_NONE, GROUP_BY_RUN = "none", "run"  # values of a figure's key `by`

_LOG_AXIS_ALIASES = {"xy": "both", "x, y": "both", "x,y": "both", "log-log": "both", "loglog": "both", "none": ""}
_LOG_KEY_AXES = {key: axis for axis in "xy" for key in (f"log_{axis}", f"{axis}_log", f"log{axis}", f"{axis}log")}
_FIGURE_KEY_ALIASES = {"fits": "fit", "reference": "references", "title": "caption", "logarithmic": "log"}


def add_key_location(*path: str | int) -> AbstractContextManager[None]:
    """Add the dotted key `path` to the location of any InputError that is raised inside the block."""
    return add_error_location(Location(key=".".join(map(str, path))))


def check_membership(names: Iterable[str], allowed_names: Collection[str]) -> None:
    """Raise InputError for the first of `names` that is not in `allowed_names`."""
    for name in names:
        if name not in allowed_names:
            raise InputError(
                "unknown-name",
                'labrig does not know "{value}".',
                format_name_suggestion(name, allowed_names),
                value=name,
            )


def check_range(bounds: Sequence[float], *details: str) -> None:
    """Raise InputError, with `details` in its location, unless the lower bound is the first."""
    if not bounds[0] < bounds[1]:
        raise InputError("empty-range", "the range is empty.", "Give the lower end first.", Location(details=details))


def normalize_rules(value: Any) -> Any:
    """Convert a single formula, a single table or a list of either into a list of tables."""
    return [{"formula": rule} if isinstance(rule, str) else rule for rule in ensure_list(value)]


def convert_number_to_text(value: Any) -> Any:
    """Accept a number without quotes where a value with a unit is expected."""
    return str(value) if type(value) in (int, float) else value


def _convert_numbers_to_text(value: Any) -> Any:
    return (
        list(map(convert_number_to_text, value)) if isinstance(value, list | tuple) else convert_number_to_text(value)
    )


def _normalize_log_axes(value: Any) -> Any:
    """Convert a boolean, a list of axes or an alias into "", "x", "y" or "both"."""
    if isinstance(value, bool):
        return "both" if value else ""
    if isinstance(value, list):
        value = "".join(sorted(set(map(str, value))))
    return _LOG_AXIS_ALIASES.get(value.lower(), value.lower()) if isinstance(value, str) else value


def _reject_diagram_key(path: object) -> Path | None:
    """Accept only a Path from the loader: a protocol or session file must not name a file for a report to embed."""
    if path is None or isinstance(path, Path):
        return path
    raise ValueError("a rig's diagram needs no key: it is the SVG or PNG file of this file's name")


ValueText = Annotated[str | tuple[str, ...], BeforeValidator(_convert_numbers_to_text)]  # with its unit, or a list
# A session stores its protocol as JSON, which has no infinity.
Bound = Annotated[
    float, Field(allow_inf_nan=True), PlainSerializer(lambda bound: bound if math.isfinite(bound) else str(bound))
]


class QuantityDeclaration(TomlTable):
    """A quantity that a protocol declares: a reading, or with a formula, a result. Bounds are in SI."""

    title: TranslatableText = ""  # without one, the declaration only overrides keys of an included quantity
    symbol: str = ""
    unit: str = ""
    formula: str | None = None
    geometry: bool = False
    optional: bool = False
    numbered: bool = False
    whole: bool = False
    exact: bool = False
    above: float | None = None
    least: float | None = None
    most: float | None = None
    usual: tuple[float, float] | None = None  # a typed value outside this range needs confirmation
    falling: bool | None = None  # of a numbered family: a rise from one member to the next needs confirmation
    at_rest: Literal["any", "zero", "equal"] | None = None  # its ideal reading at zero flow
    counted_by: str = ""  # of a numbered family that is read member by member: the quantity that gives their count
    names: NameList = ()  # aliases in a sheet's header


class ChoiceDefinition(TomlTable):
    """A text value that a run selects from options, such as the kind of meter."""

    title: TranslatableText = ""
    options: dict[str, TranslatableText] = {}
    words: dict[str, NameList] = {}  # aliases, by option
    names: NameList = ()  # aliases of the choice itself in a sheet's header
    default: str = ""
    open: bool = False  # accept a value that is not an option
    from_label: bool = False  # a label that names an option selects it


class DerivationRule(TomlTable):
    """One formula for a quantity. It applies to the points that lack the quantity and have its operands."""

    formula: str
    when: str = ""
    why: TranslatableText = ""
    assume: TranslatableText = ""
    limit: str = ""  # a formula for the limit of error of this rule itself
    limit_title: TranslatableText = ""  # the name of that error in a budget
    limit_remedy: TranslatableText = ""  # what to improve if that error dominates
    rig_formula: str = ""  # the name of the rig formula that it comes from; set by the compiler

    @property
    def operands(self) -> list[str]:
        return parse_formula(self.formula).names


DerivationRules = Annotated[tuple[DerivationRule, ...], BeforeValidator(normalize_rules)]


class FixDefinition(TomlTable):
    """An option that a message proposes for the quantity `name`: a formula, a column to read it from, or a value."""

    name: str
    formula: str = ""
    column: str = ""
    value: str = PLACEHOLDER
    unit: str = ""

    def to_fix(self) -> Fix:
        if self.formula:
            return AddFormula(self.name, self.formula)
        if self.column:
            return MapColumn(self.column, self.name, self.unit)
        return SetValue(self.name, self.value, self.unit)


class ConditionalMessage(TomlTable):
    """A warning, a refusal or an assumption, for the points that meet a condition."""

    when: str = ""
    written_in: dict[str, NameList] = {}  # a further condition: each reading is written in one of its listed units
    unused: NameList = ()  # a further condition: no formula of the run uses any of these readings
    message: TranslatableText = ""  # {name} is replaced by the value of that quantity
    remedy: TranslatableText = ""
    fixes: tuple[FixDefinition, ...] = ()  # options that resolve it together
    alternatives: tuple[FixDefinition, ...] = ()  # options of which the user may choose one
    at: str = ""  # the reading in the location of a refusal
    code: str = ""  # the diagnostic code, if it differs from the entry's name
    first: bool = False  # a critical warning, shown before the results
    whole_run: bool = False  # a warning that lists no rows
    label_each: str = ""  # a numbered family: propose a separate label for each of its columns

    def build_fixes(self) -> tuple[Fix, ...]:
        return tuple(map(FixDefinition.to_fix, self.fixes))

    def build_alternatives(self) -> tuple[Fix, ...]:
        return tuple(map(FixDefinition.to_fix, self.alternatives))


class InputDefinition(TomlTable):
    """An input that a point requires. Each of its alternatives is a list of readings."""

    title: TranslatableText = ""
    ways: tuple[NameList, ...] = ()
    otherwise: tuple[NameList, ...] = ()  # alternatives that apply only where none of `ways` is complete
    when: str = ""
    absent: ConditionalMessage | None = None  # the warning for a run that omits this input
    optional: bool = False  # a run may omit it, but a single point may not
    exclusive: bool = False  # two alternatives in one point conflict
    zero: Literal["keep", "skip"] = "keep"  # the treatment of a point in which it is zero
    zero_reading_when: str = ""  # the skipped points that give the zero of the other readings; by default, all

    def list_alternatives(self, name: str) -> tuple[tuple[str, ...], ...]:
        """List `ways`, which default to the reading `name` itself, and then `otherwise`."""
        return (*(self.ways or [(name,)]), *self.otherwise)


class ParameterDefinition(TomlTable):
    """A parameter of a fit. A value is a number in SI, or a formula that is averaged over the fitted points."""

    quantity: str = ""  # the quantity whose name, symbol and unit it takes
    symbol: str = ""
    unit: str = ""
    start: float | str | None = None
    published: float | str | None = None
    if_negative: TranslatableText = ""

    @property
    def formulas(self) -> list[str]:
        return [value for value in (self.start, self.published) if isinstance(value, str)]


class FitDefinition(TomlTable):
    name: str = ""  # the name in the results, if it differs from the entry's name
    title: TranslatableText = ""
    model: str = ""
    when: NameList = ()  # the first of these conditions that enough points meet selects them
    logarithmic: bool = False
    over: Literal["points", "groups"] = "points"
    per_group: bool = False
    for_each: NameList = ()  # choices or quantities: points that differ in one are fitted separately
    across_labels: bool = False  # labels that name different specimens still share the fit
    fewest: int = Field(default=1, ge=1)
    only_if: str = ""  # a condition on its parameters
    parameters: dict[str, ParameterDefinition] = {}
    warnings: dict[str, ConditionalMessage] = {}


class ReferenceVariant(TomlTable):
    """The keys that override those of a reference for some points, such as those of a duct that is not round."""

    when: str
    title: TranslatableText = ""
    formula: str = ""
    ranges: dict[str, tuple[Bound, Bound]] = {}
    valid: str = ""
    source: str = ""


class ReferenceDefinition(TomlTable):
    """A published correlation to check against. Ranges are in SI."""

    title: TranslatableText = ""
    quantity: str = ""
    formula: str = ""
    printed: str = ""  # the equation to print, if `formula` is its solution
    band: str | None = None
    ranges: dict[str, tuple[Bound, Bound]] = {}
    valid: str = ""  # a validity condition that `ranges` cannot express
    when: str = ""  # the points that it applies to
    assumed_range: bool = False
    source: str = ""
    variants: tuple[ReferenceVariant, ...] = ()

    def expand_variants(self) -> list[Self]:
        """Return this reference and each variant as references with disjoint conditions. The first variant wins."""
        if not self.variants:
            return [self]
        references = []
        conditions = [f"({self.when})"] if self.when else []
        for variant in self.variants:
            keys = {key: value for key, value in variant if value} | ({"printed": ""} if variant.formula else {})
            keys |= {"when": " and ".join([*conditions, f"({variant.when})"]), "variants": ()}
            references.append(self.model_copy(update=keys))
            conditions.append(f"not ({variant.when})")
        return [self.model_copy(update={"when": " and ".join(conditions), "variants": ()}), *references]


class ClaimDefinition(TomlTable):
    """A statement about several groups, which the code of a built-in experiment tests."""

    title: TranslatableText
    quantity: str
    band: str
    needs: TranslatableText
    if_unlike: TranslatableText = ""  # the reason why groups that seem comparable do not test it


class LapQuantities(TomlTable):
    """The names of the quantities in a series of laps."""

    level: str = "head"  # the mark that each lap passes
    time: str = "time"
    start: str = "head_start"  # the levels at the two ends of an interval
    end: str = "head_end"


class LapsDefinition(LapQuantities):
    """Rows of level and time are marks of a falling level. `straight` is the formula that is linear in time."""

    straight: str
    slope: str  # the quantity that receives the slope of that line
    weight: str = ""  # a quantity that may vary with the level; its integral over `straight` is then linear in time
    why: TranslatableText
    when: str = ""  # a further condition on those rows


class CalibrationConstant(TomlTable):
    formula: str  # of the run's quantities and the fit's parameters, with all points as one group
    unit: str = ""
    limit: str = ""  # a formula for an additional limit of error


class CalibrationDefinition(TomlTable):
    """A calibration that a run can write into a rig file. In its texts, {meter} is the selected option of a choice."""

    quantity: str
    formula: DerivationRules  # each is written if the run meets its condition
    name: str = ""  # the name in the rig file, if it differs from the entry's name
    fit: str = ""  # one calibration is saved for each fit of this name, from its points
    when: str = ""  # the points that it is computed from
    applies: str = ""  # the condition under which later runs may use it
    constants: dict[str, CalibrationConstant] = {}
    readings: dict[str, QuantityDeclaration] = {}
    ranges: NameList = ()


class RigFormula(TomlTable):
    """A rig's formula for one quantity, such as the calibration of a flow meter. docs/rigs.md describes each key."""

    quantity: str
    formula: NameList  # several, if there are alternative readings
    when: str = ""
    constants: dict[str, str | float] = {}  # as typed, with their ±
    readings: dict[str, QuantityDeclaration] = {}
    scatter: str = ""  # of the calibration's points, relative to the value
    ranges: dict[str, tuple[str, str]] = {}
    source: str = ""

    def get_formula_readings(self, formula: str) -> list[str]:
        """Return those of `readings` that `formula` uses."""
        return [name for name in parse_formula(formula).names if name in self.readings]


class SimulationDefinition(TomlTable):
    """The model of a rig that generates synthetic readings. docs/protocol-simulation.md describes each key."""

    rig: dict[str, ValueText] = {}  # constant true values; a list is a numbered family
    sweep: dict[str, ValueText] = {}  # the values that the operator varies: "0.5..2 m/s", or a list
    points: int | None = Field(default=None, ge=1, le=1000)  # of one sweep
    cases: tuple[dict[str, ValueText], ...] = ()  # the sweep is repeated for each
    marks: tuple[str, ...] = ()  # the levels at which laps are taken
    unsteadiness: str = ""  # the standard deviation of the factor `unsteady`
    limits: dict[str, str] = {}  # the ± that is typed with a computed reading which has no instrument
    counters: dict[str, str] = {}  # a family that holds 1, 2, … up to the value of a formula
    formulas: dict[str, DerivationRules] = {}


class OpenMarkerSelection(TomlTable):
    """The points that are drawn with open markers, and their label in the legend."""

    when: str
    label: TranslatableText = ""


class FigureDefinition(TomlTable):
    """A figure of the report. docs/protocol-figures.md describes each key."""

    name: str = ""
    caption: TranslatableText = ""
    x: str
    y: NameList
    fit: NameList = ()
    references: NameList | None = None  # None selects all references for y
    log: Annotated[Literal["", "x", "y", "both", "auto", "beside"], BeforeValidator(_normalize_log_axes)] = ""
    from_zero: bool = False
    span: tuple[float, float] | None = None  # the range of x, in SI, that the references cover even without points
    when: str = ""
    apart: Annotated[
        OpenMarkerSelection | None, BeforeValidator(lambda value: {"when": value} if isinstance(value, str) else value)
    ] = None
    over: Literal["points", "groups"] = "points"
    by: str = ""  # the name that splits the points into series; by default, their labels
    outline: str = ""  # the numbered bores of a duct, drawn under the lines of numbered readings

    @model_validator(mode="before")
    @classmethod
    def _normalize_key_aliases(cls, data: Any) -> Any:
        """Accept the names that common plotting programs use for these keys."""
        if not isinstance(data, dict):
            return data
        aliases = {alias: key for alias, key in _FIGURE_KEY_ALIASES.items() if key not in data}
        keys = {aliases.get(key, key): value for key, value in data.items()}
        flags = [key for key in _LOG_KEY_AXES if isinstance(keys.get(key), bool) and "log" not in keys]
        axes = [_LOG_KEY_AXES[key] for key in flags if keys.pop(key)]
        return keys | {"log": axes} if axes else keys

    @property
    def conditions(self) -> list[str]:
        return [text for text in (self.when, self.apart and self.apart.when) if text]

    @property
    def quantities(self) -> list[str]:
        """The names that the reduction must compute for this figure."""
        operands = [*parse_condition(text).names for text in self.conditions]
        names = (self.x, *self.y, self.outline, self.by, *operands)
        return [name for name in names if name not in ("", GROUP_BY_NONE, GROUP_BY_RUN)]


class SpecimenTable(TomlTable):
    """A separate table of the results that describe the specimen, with a row for each group."""

    caption: TranslatableText
    quantities: tuple[str, ...]


class ReportSettings(TomlTable):
    """The table `[report]`."""

    fit: str = ""  # the fit whose parameters are the main result
    short_title: TranslatableText = ""  # distinguishes this protocol from the others in a study
    study_title: TranslatableText = ""  # of a study with several protocols
    study_aim: TranslatableText = ""
    tables: tuple[SpecimenTable, ...] = ()


class Step(TomlTable):
    """One step of the procedure: an instruction, and the names to read after it.

    A name is a quantity, a choice, "label", "pipe" or "note", or a numbered family such as "h_*". "setup" and "zero"
    steps run once, and the others for every point. A "laps" step times a falling level, and needs no names.
    """

    title: TranslatableText
    say: TranslatableText = ""
    kind: Literal["setup", "zero", "point", "laps"] = "point"
    when: str = ""  # a condition on earlier answers; the step is skipped if it is false
    read: tuple[str, ...] = ()
    instead: tuple[tuple[str, ...], ...] = ()  # alternatives to `read`
    optional: tuple[str, ...] = ()  # read after the others, and may be skipped

    @property
    def is_setup(self) -> bool:
        return self.kind in ("setup", "zero")

    @property
    def reading_lists(self) -> tuple[tuple[str, ...], ...]:
        """`read`, and then each list of `instead`."""
        return (self.read, *self.instead)

    @property
    def alternatives(self) -> list[tuple[str, ...]]:
        """The names of each alternative. A subset of a longer alternative is omitted: the user skips the rest."""
        return [
            (*names, *self.optional)
            for names in self.reading_lists
            if not any(set() < set(names) < set(other) for other in self.reading_lists)
        ]

    def can_skip(self, name: str) -> bool:
        candidates = list(map(set, self.reading_lists))
        return name in self.optional or any(
            name in longer - shorter for shorter in candidates for longer in candidates if set() < shorter < longer
        )


class Calculation(TomlTable):
    """The keys that a protocol inherits from the parts and protocols that it includes."""

    without: NameList = ()  # included fits, references, figures, warnings and needs to omit
    study: str = ""  # protocols with the same value can be compared
    quantities: tuple[str, ...] = ()  # the built-in quantities that it reads; "h" stands for the whole family
    not_read: NameList = ()  # included readings that it computes, so that it never takes them from a sheet
    own: dict[str, QuantityDeclaration] = {}
    choices: dict[str, ChoiceDefinition] = {}
    needs: NameList = ()
    inputs: dict[str, InputDefinition] = {}
    formulas: dict[str, DerivationRules] = {}
    laps: LapsDefinition | None = None
    results: NameList = ()
    main: NameList = ()  # the first of these that a run has is its main result
    repeated: str = ""  # the result in which repeats should agree
    group_by: NameList | None = None  # the names that group the points without a label
    group_within: str = "2 %"
    group_results: NameList = ()
    settings: NameList = ()  # what the operator varies; by default, the arguments of the figures, fits and references
    setting_within: str = "5 %"
    constant_results: NameList = ()  # results that are independent of the setting, and so have a mean over settings
    constant_per: dict[str, str] = {}  # constant result -> the quantity that must be equal over the group
    constant_when: str = ""  # the points in which they are constant
    member_rows: NameList = ()  # families that a sheet may give with a row per member; the first one is the marker
    curves: bool = False  # the points of a group lie along a curve, and are not repeats
    on_record: NameList = ()  # readings that are kept even if no result uses them
    specimen: NameList = ()  # readings that describe the specimen, and that a row of the bare rig leaves empty
    refusals: dict[str, ConditionalMessage] = {}
    warnings: dict[str, ConditionalMessage] = {}
    assumptions: dict[str, ConditionalMessage] = {}
    plausibility: dict[str, DerivationRules] = {}  # ratios of a result to its physically expected value
    fits: dict[str, FitDefinition] = {}
    references: dict[str, ReferenceDefinition] = {}
    claims: dict[str, ClaimDefinition] = {}
    saves: dict[str, CalibrationDefinition] = {}
    cite_when: dict[str, str] = {}  # by entry of `literature`, a condition that some point must meet
    report: ReportSettings = ReportSettings()
    figures: tuple[FigureDefinition, ...] = ()
    simulation: SimulationDefinition = SimulationDefinition()


class ProtocolHeader(TomlTable):
    """The keys that `include` does not inherit."""

    name: str
    title: TranslatableText
    topic: TranslatableText = ""  # its heading in a list of protocols
    aim: TranslatableText = ""
    description: TranslatableText = ""  # the method in words, for the report
    origin: str = ""  # the built-in protocol whose file this is a copy of
    fluid: Literal["air", "water"] = "water"
    instruments: dict[str, str] = {}  # quantity -> the default driver, or "driver:channel"
    show: tuple[str, ...] = ()  # the results for a printed table, the main one last
    literature: tuple[str, ...] = ()
    steps: tuple[Step, ...] = ()
    translations: dict[str, dict[str, str]] = {}  # language -> English sentence -> translation
    rig_formulas: dict[str, RigFormula] = {}  # set by the compiler
    diagram: Annotated[Path | None, PlainValidator(_reject_diagram_key), Field(exclude=True)] = None


class ProtocolFile(ProtocolHeader, Calculation):
    """A protocol as its file states it and as a session stores it, without the keys that it includes."""

    format: int = 1
    include: NameList = ("pipe-flow",)
    method: str = ""  # the predecessor of `include` in format 1
    infer_needs: bool = True  # also require the inputs of the file's own results, not only those under `needs`
    copied: Calculation | None = None  # the keys from the file of `origin`; set by the loader

    @property
    def new_quantity_names(self) -> list[str]:
        """The names that `[own]` declares. An entry without a title only overrides keys of an included quantity."""
        return [name for name, declaration in self.own.items() if "title" in declaration.model_fields_set]
