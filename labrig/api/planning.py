"""`labrig.plan` predicts the uncertainty of a run before it is made."""

from collections.abc import Mapping
from pathlib import Path

from labrig.api.engine import reduce_run
from labrig.api.overrides import FilePath, add_option_location
from labrig.core.diagnostics import InputError, Location
from labrig.core.fixes import Option
from labrig.core.output_guard import guard_outputs
from labrig.model.quantities import BUILT_IN_TAGS
from labrig.planning.plan import Plan, build_plan
from labrig.planning.working_range import PlannedRig
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.compiler import compile_protocol
from labrig.protocol.loader import load_protocol
from labrig.protocol.rig import build_explicit_bindings, load_rig
from labrig.protocol.simulation_model import SimulationModel
lazy from labrig.presentation.charts.rendering import save


@guard_outputs("plot")
def plan(
    protocol: FilePath,
    *,
    rig: FilePath | None = None,
    set: Mapping[str, str | float] | None = None,
    instruments: Mapping[str, str] | None = None,
    range: Mapping[str, str] | None = None,
    target: Mapping[str, str] | str | None = None,
    plot: FilePath | None = None,
    lang: str = "en",
    force: bool = False,
) -> Plan:
    """Predict each result's uncertainty over the working range, and find the changes that reach a target.

    `set` is like {"diameter": "50 ± 0.05 mm", "head": "± 1 mm"}, `range` like {"velocity": "0.5..2 m/s"}, and `target`
    like {"friction_factor": "5 %"}, or "5 %" for the main result. With no target, it is the band of the protocol's law.
    `plot` names a .png, .svg or .pdf file to draw the plan in, in the language `lang`. `force` overwrites a file
    that is not labrig's own unmodified output.
    """
    base_protocol = load_protocol(Path(protocol))
    loaded_rig = load_rig(Path(rig)) if rig else None
    rig_protocol = compile_protocol(base_protocol.file, loaded_rig)
    values = {name: str(text).replace("+-", "±").replace("+/-", "±") for name, text in (set or {}).items()}
    _validate_values(values, rig_protocol)
    ranges = list((range or {}).items())
    if len(ranges) > 1:
        raise InputError(
            "too-many-ranges",
            "a plan runs over one range.",
            "Fix the other quantities with single values.",
            Location(option=Option("range")),
        )
    with add_option_location("instrument"):
        bindings = build_explicit_bindings(rig_protocol, instruments or {})
    planned_rig = PlannedRig(base_protocol, reduce_run, loaded_rig, values, bindings)
    result = build_plan(planned_rig, ranges[0] if ranges else None, {"": target} if isinstance(target, str) else target)
    if plot:
        save(result.chart, Path(plot), lang)
    return result


def _validate_values(values: Mapping[str, str], protocol: CompiledProtocol) -> None:
    """Parse each of `values` as a reading, or as a parameter of the protocol's simulation model."""
    model = SimulationModel(protocol)
    model_names = {*model.rig_settings, *model.cases[0], *model.sweep[0], *model.definition.formulas}
    for name, text in values.items():
        with add_option_location("set", f"{name}={text}"):
            if name in BUILT_IN_TAGS and name != "pipe":
                raise InputError(
                    "unsupported-tag", "a plan takes no {name}.", "Give its dimensions one by one.", name=name
                )
            if name not in protocol.tags and not text.strip().startswith("±"):
                quantity = model.protocol.get_quantity(name) if name in model_names else protocol.get_reading(name)
                quantity.parse(text)
