"""The report's sections on the rig: its diagram, the procedure, and the instruments with their limits of error."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from labrig.core.diagnostics import Location, add_error_location, convert_os_errors
from labrig.core.files import read_limited_bytes
from labrig.core.messages import Message, join_messages
from labrig.core.resources import get_data_directory
from labrig.model.values import parse_value
from labrig.presentation.document import (
    Block,
    ItemList,
    Phrase,
    Picture,
    SectionHeading,
    Strong,
    Table,
    TableColumn,
    build_paragraph,
    build_text_column,
    capitalize,
    join_phrases,
)
from labrig.presentation.formatting import MISSING_VALUE, format_quantity_title
from labrig.presentation.images import MAX_IMAGE_BYTES, convert_svg, sanitize_user_image
from labrig.presentation.report.context import ReportContext
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.instrument import Channel, parse_error_spec
from labrig.protocol.loader import find_diagram_file
from labrig.protocol.rig import ChannelBinding, find_binding
from labrig.protocol.schema import Step
from labrig.reduction.calculator import Calculator
from labrig.reduction.readings import get_instrument_mask
from labrig.runs.run import Run

_DIAGRAM_WIDTH = 0.72  # as a fraction of the text width


def build_procedure_section(context: ReportContext, image_formats: Sequence[str]) -> Iterator[Block]:
    shown_diagrams = set[Path]()
    for protocol in context.protocols.values():
        runs = [result.run for result in context.list_protocol_results(protocol.name)]
        if len(context.protocols) > 1:
            yield SectionHeading(protocol.title, 2)
        if description := _describe_protocol(context, protocol):
            yield build_paragraph(description)
        diagram_path = find_run_diagram(runs[0])
        if diagram_path and diagram_path not in shown_diagrams:
            shown_diagrams.add(diagram_path)
            yield Picture("", (Message("The rig"),), *_load_diagram_images(diagram_path, image_formats))
        steps = [step for step in protocol.steps if any(_was_step_performed(step, run) for run in runs)]
        steps += _build_default_steps(runs[0], steps)
        setup_items = [_describe_step(step, runs[0]) for step in steps if step.is_setup]
        point_items = [_describe_step(step, runs[0]) for step in steps if not step.is_setup]
        point_opening = Message("Then for each point:") if setup_items else Message("For each point:")
        for opening, items in ((Message("Once, at the start:"), setup_items), (point_opening, point_items)):
            if items:
                yield build_paragraph(opening, style="lead")
                yield ItemList(items, numbered=True)


def build_instruments_section(context: ReportContext) -> Iterator[Block]:
    """Tabulate the instruments whose specifications entered the results."""
    used_channels = _find_used_channels(context)
    notes = []
    bindings = [binding for binding, _ in used_channels]
    if not bindings:
        notes.append(Message("No instrument's figures were used."))
    if any(binding.instrument.assumed for binding in bindings):
        notes.append(Message("* Typical figures, not a maker's."))
    if any(column.limits is not None for run in context.runs for column in run.columns.values()):
        notes.append(Message("A ± among the readings is a limit of error that was stated with them."))
    if not bindings:
        yield build_paragraph(join_messages(notes, " "))
        return
    columns = [
        TableColumn((Message("Instrument"),), [_format_instrument_title(binding, bindings) for binding in bindings]),
        build_text_column(Message("Measures"), [join_messages(symbols) for _, symbols in used_channels]),
    ]
    specifications = list(map(_format_specifications, bindings))
    for heading in specifications[0]:
        cells = [context.localizer.translate_text(texts[heading]) for texts in specifications]
        if any(cells):
            columns.append(build_text_column(heading, [_normalize_typography(cell) or MISSING_VALUE for cell in cells]))
    caption = Message("The instruments and their limits of error")
    yield Table((caption,), columns, note=(join_messages(notes, " "),))


def find_run_diagram(run: Run) -> Path | None:
    """Find the lab's own diagram, or else that of the nearest built-in protocol that the run's protocol includes."""
    protocol = run.protocol
    path = protocol.diagram
    is_lab_protocol = protocol.name not in protocol.file.include and Path(protocol.name).name == protocol.name
    if not path and run.recording_date and is_lab_protocol:  # a session does not store the path of its protocol
        path = find_diagram_file(Path(run.source).parent / f"{protocol.name}.toml")
    built_in_paths = (get_data_directory("protocols") / f"{name}.svg" for name in protocol.include_order)
    return path or next(filter(Path.is_file, built_in_paths), None)


def _load_diagram_images(path: Path, image_formats: Sequence[str]) -> tuple[dict[str, bytes], float]:
    """Return the `images` and the `width` of a Picture."""
    with convert_os_errors(path), path.open("rb") as file:
        data = read_limited_bytes(file, MAX_IMAGE_BYTES + 1)
    if path.parent == get_data_directory("protocols"):
        return {"svg": data} | ({"png": convert_svg(data, "png")} if "png" in image_formats else {}), _DIAGRAM_WIDTH
    with add_error_location(Location(str(path))):
        images, width = sanitize_user_image(data)
    return images, min(width, _DIAGRAM_WIDTH)


def _describe_protocol(context: ReportContext, protocol: CompiledProtocol) -> Message:
    """Give the description, and cite each work whose `cite_when` condition any point meets."""
    calculators = [Calculator(result.points) for result in context.list_protocol_results(protocol.name)]
    works = [
        work
        for work in protocol.literature
        if any(calculator.evaluate_condition(protocol.cite_when.get(work, "")).any() for calculator in calculators)
    ]
    citation = Message("The method follows{cited}.", cited=context.citations.cite(*works)) if works else ""
    return join_messages(filter(None, [protocol.description, citation]), " ")


def _list_step_names(step: Step) -> set[str]:
    return {name.removesuffix("_*") for alternative in step.alternatives for name in alternative}


def _was_step_performed(step: Step, run: Run) -> bool:
    """Return whether `run` has the readings of `step`. A step that takes no numeric readings counts as performed."""
    names = _list_step_names(step)
    get_family = run.protocol.get_family
    if not names or not all(map(run.protocol.has_reading, names)):
        return True
    if step.when and step.read and step.kind == "point":  # it may share a reading with the step that replaced it
        present_names = {*run.columns, *(f"{get_family(name).name}_*" for name in run.columns)}
        present_names.update(formula.name for formula in run.formulas)
        return any(map(present_names.issuperset, (step.read, *step.instead)))
    columns = [column for name, column in run.columns.items() if names & {name, get_family(name).name}]
    return any(column.zero is not None for column in columns) if step.kind == "zero" else bool(columns)


def _build_default_steps(run: Run, steps: Sequence[Step]) -> list[Step]:
    """Build a setup step and a point step for the readings of a sheet that none of `steps` takes."""
    if run.recording_date and steps:
        return []
    requested_names = {*_list_step_names(step) for step in steps}
    columns = {
        run.protocol.get_family(name): column for name, column in run.columns.items() if name not in requested_names
    }
    setup_names = list[str]()
    point_names = list[str]()
    for quantity, column in columns.items():
        if quantity.name not in requested_names:
            is_read_once = quantity.geometry or np.ptp(column.reading_indices) == 0
            (setup_names if is_read_once else point_names).append(quantity.name)
    default_steps = [Step(title="", kind="setup", read=tuple(setup_names)), Step(title="", read=tuple(point_names))]
    return [step for step in default_steps if step.read]


def _describe_step(step: Step, run: Run) -> Phrase:
    title = (Strong(join_messages([capitalize(step.title), ". "], "")),) if step.title else ()
    names = list(filter(run.protocol.has_reading, (name.removesuffix("_*") for name in step.read)))
    if step.say or not names:
        return (*title, step.say)
    readings = [(format_quantity_title(run.protocol.get_quantity(name)),) for name in names]
    return (*title, Message("Measure: "), *join_phrases(readings), ".")


def _find_used_channels(context: ReportContext) -> list[tuple[ChannelBinding, dict[str, None]]]:
    """Find each distinct channel that the results depend on, with the ordered set of the symbols that it measured."""
    channels: dict[str, tuple[ChannelBinding, dict[str, None]]] = {}
    for result in context.results:
        for name, column in result.run.columns.items():
            binding = find_binding(result.run.channel_bindings, name)
            if binding and name in result.points.notes.used_names and get_instrument_mask(column, binding).any():
                key = repr((binding.meter, binding.channel_spec, binding.calibration))
                _, symbols = channels.setdefault(key, (binding, {}))
                symbols[context.get_family(name).symbol] = None
    return list(channels.values())


def _normalize_typography(specification: str) -> str:
    """Use a true minus sign, and no-break spaces after numbers and around equals signs."""
    return re.sub(r"(?<=[\d=]) | (?==)", "\u00a0", re.sub(r"-(?=\d)", "−", specification))


def _format_instrument_title(binding: ChannelBinding, bindings: Sequence[ChannelBinding]) -> Phrase:
    """Format the title, with the meter's name if several meters have it, and an asterisk if the figures are assumed."""
    title = binding.instrument.title
    is_ambiguous = len({other.meter for other in bindings if other.instrument.title == title}) > 1
    return (
        capitalize(title),
        f" ({binding.meter})" if is_ambiguous else "",
        "\u00a0*" if binding.instrument.assumed else "",
    )


def _format_specifications(binding: ChannelBinding) -> dict[Message, str]:
    channel = binding.channel_spec
    return {
        Message("Range"): _format_interval(channel, *channel.bounds) if channel.range else "",
        Message("Resolution"): _format_error_spec(channel, channel.resolution),
        Message("Accuracy"): _format_accuracy(binding),
        Message("Reading error"): _format_error_spec(channel, channel.reading),
        Message("Correction"): _format_calibration(binding),
    }


def _format_interval(channel: Channel, low: float, high: float) -> Message:
    unit = channel.display_unit
    return Message("{low:.6g} to {high}", low=float(unit.from_si(low)), high=unit.format_value(high))


def _format_error_spec(channel: Channel, error_spec: str | None) -> str:
    """Parse `error_spec` and format its terms, so that they can be translated."""
    absolute, relative = parse_error_spec(error_spec or "", channel.display_unit, channel.bounds[1] - channel.bounds[0])
    terms = [replace(channel.display_unit, offset=0).format_value(absolute)] if absolute else []
    if relative:
        terms.append(Message("{share:.6g} % of reading", share=100 * relative))
    return join_messages(terms, " + ")


def _format_accuracy(binding: ChannelBinding) -> str:
    channel = binding.channel_spec
    calibration = binding.calibration
    if calibration and calibration.uncertainty:
        limit = _format_error_spec(channel, calibration.uncertainty)
        return Message("{limit} (certificate, k = {k:g})", limit=limit, k=calibration.coverage_factor)
    parts: list[str] = [
        Message(
            "{limit} from {range}",
            limit=_format_error_spec(channel, band.accuracy),
            range=_format_interval(channel, *(parse_value(end, channel.dimension).si for end in band.between)),
        )
        for band in channel.bands
    ]
    if default_limit := _format_error_spec(channel, channel.accuracy):
        parts.append(Message("otherwise {limit}", limit=default_limit) if parts else default_limit)
    return join_messages(parts, "; ")


def _format_calibration(binding: ChannelBinding) -> str:
    channel = binding.channel_spec
    calibration = binding.calibration
    if not calibration:
        return ""
    terms = [Message("scale {scale:.6g}", scale=calibration.scale)] if calibration.scale != 1 else []
    if offset := calibration.parse_offset(channel):
        terms.append(Message("offset {offset}", offset=replace(channel.display_unit, offset=0).format_value(offset)))
    return join_messages(terms, "; ")
