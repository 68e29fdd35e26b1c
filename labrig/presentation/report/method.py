"""The report's sections on the calculation: aim, formulas, worked example, uncertainty budget and fluid properties."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from labrig.core.messages import Message, join_messages
from labrig.presentation.document import (
    Block,
    Equations,
    Paragraph,
    Phrase,
    SectionHeading,
    build_paragraph,
    capitalize,
    join_phrases,
)
from labrig.presentation.formatting import format_formula, format_group_names, get_short_title
from labrig.presentation.report.context import ReportContext
from labrig.presentation.sections.worked_example import (
    WorkedExample,
    build_step_label,
    is_fluid_property,
    typeset_symbolic_sides,
)
from labrig.presentation.typesetting import build_equation, estimate_row_width
from labrig.protocol.compiled import CompiledProtocol
from labrig.reduction.worked_example import WorkedStep, build_worked_example
from labrig.uncertainty.uncertain import compute_asymmetric_interval

_HALF_EQUATION_EMS = 10  # equations up to this width are set in two columns
_FLUID_CITATIONS = {
    "water": {"density": "tanaka-2001", "viscosity": "patek-2009"},
    "air": {"density": "karpov-2023", "viscosity": "karpov-2023"},
}


def build_aim_section(context: ReportContext) -> Iterator[Block]:
    protocols = context.protocols.values()
    study_aim = context.protocol.report.study_aim
    aims = [protocol.aim for protocol in protocols if protocol.aim]
    if len(aims) > 1 and study_aim and all(protocol.is_built_in_or_copy for protocol in protocols):
        aims = [study_aim]
    yield from map(build_paragraph, dict.fromkeys(aims))


def build_method_section(context: ReportContext) -> Iterator[Block]:
    """List the formulas that the points used. In a study, each formula, symbol and source is given once."""
    printed_keys = set[str]()
    explained_names = set[str]()
    cited_works = set[tuple[str, str]]()
    for protocol in context.protocols.values():
        steps = _collect_protocol_steps(context, protocol)
        new_steps = [
            step
            for key, step in steps.items()
            if key not in printed_keys and step.formula and not is_fluid_property(step)
        ]
        printed_keys.update(steps)
        explained_names.update(step.quantity.name for step in new_steps)
        if len(context.protocols) > 1:
            yield SectionHeading(capitalize(get_short_title(protocol)), 2)
        if new_steps:
            equations = [
                build_equation(build_step_label(step), typeset_symbolic_sides(context, step), max_terms=3)
                for step in new_steps
            ]
            max_width = max(estimate_row_width(line) for equation in equations for line in equation.lines)
            yield Equations(equations, columns=2 if max_width <= _HALF_EQUATION_EMS and len(equations) > 1 else 1)
        remarks = [
            _build_symbol_legend(context, steps.values(), new_steps, explained_names),
            _cite_fluid_properties(context, protocol, steps.values(), cited_works),
            _describe_laps(context, protocol),
        ]
        if any(remarks):
            yield Paragraph(join_phrases(filter(None, remarks), " "))
    yield build_paragraph(join_messages(_describe_uncertainty_method(context), " "))


def build_worked_example_section(context: ReportContext) -> Iterator[Block]:
    for example in context.worked_examples:
        if len(context.worked_examples) > 1:
            yield SectionHeading(capitalize(get_short_title(example.result.protocol)), 2)
        yield from example.build_calculation()
        yield example.describe_result()
        if other_steps := example.list_computed_steps(is_main=False):
            yield build_paragraph(Message("The other results of this point:"), style="lead")
            yield from example.build_equations(other_steps)


def build_budget_section(context: ReportContext) -> Iterator[Block]:
    """Tabulate the budget of each worked point. The advice follows that of the typical result, as in the summary."""
    for example in context.worked_examples:
        budget = example.budget
        if budget.rows:
            caption = Message("The budget of {symbol}", symbol=example.quantity.symbol)
            yield budget.build_table((caption, ": ", example.point_name))
        else:
            yield build_paragraph(*budget.notes)
    typical = context.typical_result
    if not typical or not typical.is_budget_decisive:
        return
    is_tabulated = typical.groups.counts[typical.group_index] == 1 and any(
        example.quantity == typical.budget.quantity
        and example.result.evaluated.repeats is example.result.points
        and context.get_typical_mask(example.result)[example.point_index]
        for example in context.worked_examples
    )
    if not is_tabulated:
        (group_name,) = format_group_names(context.analysis, typical.groups, [typical.group_index])
        caption = Message("The budget of a typical final result, {symbol}", symbol=typical.budget.quantity.symbol)
        yield typical.budget.build_table((join_messages([caption, group_name], ": "),))
    yield build_paragraph(typical.budget.describe_improvement())


def build_fluid_properties_section(context: ReportContext) -> Iterator[Block]:
    """Evaluate the published formulas of each fluid at its first worked point."""
    examples_by_fluid: dict[str, WorkedExample] = {}
    for example in context.worked_examples:
        examples_by_fluid.setdefault(example.result.protocol.fluid, example)
    for first_example in examples_by_fluid.values():
        result = first_example.result
        example = WorkedExample(
            context, result, first_example.point_index, first_example.quantity.name, result.result_names
        )
        if steps := list(filter(is_fluid_property, example.steps.values())):
            yield example.describe_inputs(steps)
            yield from example.build_equations(steps)


def _collect_protocol_steps(context: ReportContext, protocol: CompiledProtocol) -> dict[str, WorkedStep]:
    """Collect the distinct steps of all points by their equations, in the order of evaluation."""
    steps: dict[str, WorkedStep] = {}
    positions: dict[str, int] = {}
    for result in context.list_protocol_results(protocol.name):
        derivations = result.points.derivations
        order = {derivation.name: index for index, derivation in enumerate(derivations)}
        for point_index in sorted({int(derivation.mask.argmax()) for derivation in derivations}):
            for step in build_worked_example(result.points, point_index, result.result_names):
                key = (
                    f"{step.quantity.name} = {format_formula(step.formula, str) if step.formula else step.explanation}"
                )
                steps.setdefault(key, step)
                positions.setdefault(key, order.get(step.quantity.name, -1))
    return {key: steps[key] for key in sorted(steps, key=positions.__getitem__)}


def _build_symbol_legend(
    context: ReportContext, all_steps: Iterable[WorkedStep], steps: Iterable[WorkedStep], explained_names: set[str]
) -> Phrase:
    """Explain the symbols in `steps` that are not in `explained_names`, and add their names to that set."""
    explanations = {step.quantity.name: step.explanation for step in all_steps if not (step.formula or step.is_reading)}
    symbols_by_family = defaultdict(list)
    for name in (*step.formula.names for step in steps if step.formula):
        if name not in explained_names:
            symbols_by_family[context.get_family(name).name].append(context.get_symbol(name))
            explained_names.add(name)
    entries = []
    for name, symbols in symbols_by_family.items():
        ends = join_messages(symbols) if len(symbols) <= 2 else join_messages([symbols[0], symbols[-1]], " … ")
        explanation = (" (", explanations[name], ")") if explanations.get(name) else ()
        entries.append((ends, *_describe_symbol(context, name), *explanation))
    return (Message("Here "), *join_phrases(entries, "; "), ".") if entries else ()


def _describe_symbol(context: ReportContext, name: str) -> Phrase:
    """Give the title of the quantity `name`. One that a run defines has no title, so give its source."""
    quantity = context.get_quantity(name)
    if quantity.title != quantity.symbol:
        return (Message(" is the "), quantity.title)
    columns = [run.columns[name] for run in context.runs if name in run.columns]
    heading = next((column.heading for column in columns if column.reading_indices.any()), "").strip('"')
    if heading:
        return (Message(' is read from the column "{heading}"', heading=heading),)
    return (Message(" is a value given for this run"),)


def _cite_fluid_properties(
    context: ReportContext, protocol: CompiledProtocol, steps: Iterable[WorkedStep], cited_works: set[tuple[str, str]]
) -> Phrase:
    """Cite the sources of the fluid's properties that are not in `cited_works`, and add them to that set."""
    entries = []
    used_names = {step.quantity.name for step in steps}
    for name, works in _find_fluid_citations(context, protocol).items():
        new_works = sorted(work for work in works if (name, work) not in cited_works)
        if new_works and name in used_names:
            cited_works.update((name, work) for work in new_works)
            entries.append((context.get_quantity(name).title, context.citations.cite(*new_works)))
    opening = Message("The published formulas in the appendix give the properties of the fluid: ")
    return (opening, *join_phrases(entries), ".") if entries else ()


def _find_fluid_citations(context: ReportContext, protocol: CompiledProtocol) -> dict[str, set[str]]:
    """Find the sources of the built-in formulas that gave the density and the viscosity of each point's fluid."""
    works: dict[str, set[str]] = {"density": set(), "viscosity": set()}
    for result in context.list_protocol_results(protocol.name):
        for step in result.points.derivations:
            is_built_in = not step.is_run_formula and step.name not in protocol.file.formulas
            if step.name not in works or "temperature" not in step.inputs or not is_built_in:
                continue
            if "compressibility" in step.inputs:
                works[step.name].add("cipm-2007")
                continue
            fluids = set(result.points.get_choice_values("fluid")[step.mask].tolist())
            works[step.name].update(_FLUID_CITATIONS[fluid][step.name] for fluid in fluids & _FLUID_CITATIONS.keys())
    return works


def _describe_laps(context: ReportContext, protocol: CompiledProtocol) -> Phrase:
    """Describe the derivation that applies to a whole series of laps, and to none of its intervals."""
    if not protocol.laps:
        return ()
    for result in context.list_protocol_results(protocol.name):
        for step in result.evaluated.repeats.derivations:
            if step.name == protocol.laps.slope:
                symbol = context.get_symbol(protocol.repeated or step.name)
                method = step.explanation
                return (
                    Message("For a whole series of laps, {symbol} is found {method}.", symbol=symbol, method=method),
                )
    return ()


def _describe_uncertainty_method(context: ReportContext) -> Iterator[Message]:
    if context.uncertainty_kind == "limit":
        yield Message(
            "Every ± of a result is a limit of error: the limits of the readings, each times the sensitivity "
            "of the result to it, added in quadrature{cited}.",
            cited=context.citations.cite("karpov-2023"),
        )
    else:
        yield Message(
            "Every ± of a result is an expanded uncertainty for 95 % coverage, by the GUM{cited}: "
            "a limit of error counts as a rectangular distribution, and the errors are propagated to first order.",
            cited=context.citations.cite("gum"),
        )
    yield Message("An error that several readings share, such as an instrument's accuracy, does not average out.")
    values = [result.points.values[name] for result in context.results for name in result.result_names]
    values += [*fit.parameters.values() for fit in context.analysis.fits]
    if any(value.lower_bound.any() for value in values):
        yield Message("A ± with ≥ is only a lower bound, and ± ? means that no error is known at all.")
    if any(map(compute_asymmetric_interval, values)):
        yield Message(
            "An interval that is not symmetric is given by its ends in brackets, or by its upper end after ≤."
        )
