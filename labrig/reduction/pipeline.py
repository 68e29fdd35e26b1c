"""The reduction of a run or a study, from readings to verdicts. It evaluates any protocol and names no experiment."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from labrig.core.diagnostics import Diagnostic, InputError, Location
from labrig.core.messages import Message
from labrig.formula.parser import parse_condition, parse_formula
from labrig.protocol.compiled import CompiledProtocol, build_protocol
from labrig.reduction.calculator import Calculator
from labrig.reduction.comparisons import Comparison, compare_with_reference, compare_with_references, get_references
from labrig.reduction.conditional_messages import add_conditional_messages, apply_refusals
from labrig.reduction.custom_formulas import check_rig_formulas, declare_formula_quantities, evaluate_run_formulas
from labrig.reduction.evaluation_table import EvaluatedRun, EvaluationNotes, EvaluationTable, StackedEvaluationTable
from labrig.reduction.experiment import Experiment
from labrig.reduction.fits import compute_fits, list_fit_quantities
from labrig.reduction.grouping import Groups
from labrig.reduction.input_requirements import append_unparsed_hint, describe_missing_inputs, select_complete_points
from labrig.reduction.labels import build_pipe_names, format_nominal_diameters
from labrig.reduction.laps import evaluate_laps
from labrig.reduction.plausibility import check_plausibility, check_reported_values
from labrig.reduction.readings import (
    SharedErrorSources,
    build_uncertain_inputs,
    check_readings,
    check_used_readings,
    collect_assumptions,
    pivot_member_rows,
)
from labrig.reduction.result import Result, Study
from labrig.reduction.settings import combine_settings, find_settings
from labrig.runs.run import Run
from labrig.uncertainty.monte_carlo import Distribution, run_monte_carlo
from labrig.uncertainty.scatter import find_outliers
from labrig.uncertainty.sources import Mask
from labrig.uncertainty.uncertain import attach_interval

_DRAW_COUNT_RANGE = range(1000, 10_000_001)
_TOO_DEEP_CAUSE = Message("the formulas are nested too deeply.")


@np.errstate(all="ignore")  # NaN marks a point to which a formula does not apply; the table rejects any other NaN
def reduce_run(
    run: Run,
    experiment: Experiment,
    shared: SharedErrorSources | None = None,
    other_runs: Sequence[EvaluationTable] = (),
    *,
    brief: bool = False,
) -> Result:
    """Compute the results, fits and verdicts of `run`.

    `shared` and `other_runs` are for a study, whose runs may share errors and use each other's results. A `brief`
    result, which the recorder shows after each point, omits the claims and the warnings of the fits.
    """
    if not len(run):
        remedy = append_unparsed_hint(Message("Record or add at least one."), run)
        raise InputError("no-points", "there are no points yet.", remedy, Location(run.source))
    source_run = run
    run = declare_formula_quantities(pivot_member_rows(run))
    protocol = run.protocol
    notes = EvaluationNotes([*run.warnings, *run.protocol.formula_warnings])
    inputs = build_uncertain_inputs(run, {} if shared is None else shared)
    readings = EvaluationTable(run, np.arange(len(run)), inputs, notes=notes)
    check_readings(readings)
    evaluated, points, repeats = _evaluate_tables(readings, experiment, other_runs)
    result_names = _finalize_results(evaluated, points)
    notes.warnings.extend(check_reported_values(source_run, evaluated.points))

    by_label = Groups(evaluated.repeats.values, {"label": repeats.labels}, evaluated.repeat_point_counts)
    groups = by_label.with_settings(find_settings(evaluated.repeats, by_label.group_indices))
    matched_groups = experiment.match_groups([evaluated], repeats.labels)
    comparisons = compare_with_references(evaluated.repeats, groups)
    check_plausibility(
        readings, evaluated, comparisons, lambda trial: _evaluate_tables(trial, experiment, other_runs)[0]
    )
    if not brief:
        comparisons += experiment.evaluate_claims([evaluated], matched_groups or by_label)
    user_references = {name for name, reference in protocol.file.references.items() if reference.formula}
    if any(comparison.name not in user_references for comparison in comparisons):
        readings.add_assumption(Message("The bands of the checks are labrig's own: no source states one."))
    result = Result(
        run=run,
        experiment=experiment,
        evaluated=evaluated,
        labels=points.labels,
        outlier_mask=_flag_outliers(evaluated, groups),
        result_names=result_names,
        groups=groups,
        matched_groups=matched_groups,
        compute_fits=partial(compute_fits, protocol, evaluated.repeats, groups, matched_groups or by_label, experiment),
        comparisons=comparisons,
        assumptions=collect_assumptions([evaluated.points]),
        warnings=notes.warnings,
    )
    if not brief and (protocol.file.fits or any(definition.warnings for definition in protocol.fits.values())):
        for warning in [*fit.warnings for fit in result.fits]:
            readings.add_diagnostic(warning)
    return result


@np.errstate(all="ignore")
def add_monte_carlo(result: Result, draws: int) -> None:
    """Add Monte Carlo distributions to `result`, and warn where they contradict the first-order intervals."""
    if draws not in _DRAW_COUNT_RANGE:
        raise InputError(
            "invalid-draw-count",
            "Monte Carlo takes from 1000 to 10 000 000 draws, not {draws}.",
            "100000 is a good start.",
            draws=draws,
        )

    def simulate_results(columns: EvaluationTable | Groups) -> dict[str, Distribution]:
        if isinstance(columns, Groups) and columns.counts.max() == 1:
            return result.points_monte_carlo
        return run_monte_carlo({name: columns[name] for name in result.result_names}, draws)

    try:
        result.points_monte_carlo = simulate_results(result.points)
    except RecursionError:
        remedy = Message("Reduce it without Monte Carlo.")
        location = Location(result.run.source)
        raise InputError("formulas-too-deep", _TOO_DEEP_CAUSE, remedy, location) from None
    result.groups_monte_carlo = result.reported_monte_carlo = simulate_results(result.groups)
    if result.reported_groups is not result.groups:
        result.reported_monte_carlo = simulate_results(result.reported_groups)
    for name, distribution in result.points_monte_carlo.items():
        cause = Message(
            "the first-order interval of {name} fails the Monte Carlo check. Use the latter.",
            name=result.protocol.get_identifier(name),
        )
        result.points.add_warning("monte-carlo", cause, distribution.find_disagreeing_rows(result.points[name], draws))


@np.errstate(all="ignore")
def compare_runs(runs: Sequence[Run], get_experiment: Callable[[CompiledProtocol], Experiment]) -> Study:
    """Reduce `runs` as one study, with the fits and claims over all of them."""
    _reject_incompatible_runs(runs)
    results = _reduce_with_shared_errors(runs, get_experiment)
    experiment = results[0].experiment
    evaluated_runs = [result.evaluated for result in results]
    table = StackedEvaluationTable([evaluated.repeats for evaluated in evaluated_runs])
    matched_groups = experiment.match_groups(evaluated_runs)
    compared_groups = matched_groups or _concatenate_groups(results, table)
    run_settings = [result.groups.settings for result in results if result.groups.settings]
    groups = compared_groups.with_settings(combine_settings(table, run_settings, matched_groups))
    claims = experiment.evaluate_claims(evaluated_runs, compared_groups)
    declarations = {name: each for result in results for name, each in result.protocol.file.own.items()}
    protocol = build_protocol(results[0].protocol.file, own=declarations)
    warnings = [
        replace(warning, location=Location(result.run.source) | warning.location)
        for result in results
        for warning in result.warnings
    ]
    for name, claim in protocol.claims.items():
        if all(comparison.name != name for comparison in claims):
            cause = Message('"{title}" is not tested: that needs {needs}.', title=claim.title, needs=claim.needs)
            warnings.append(Diagnostic("untested-claim", cause))
    sharing = Message("Runs on one pipe share its bore, and the accuracy of instruments of one name.")
    return Study(
        results=results,
        protocol=protocol,
        experiment=experiment,
        result_names=list(dict.fromkeys(*result.result_names for result in results)),
        groups=groups,
        matched_groups=matched_groups,
        compute_fits=partial(compute_fits, protocol, table, groups, compared_groups, experiment, is_study=True),
        comparisons=[*_compare_study_groups(table, groups), *claims],
        assumptions=[*collect_assumptions([result.points for result in results]), sharing],
        warnings=warnings,
    )


def _evaluate_tables(
    readings: EvaluationTable, experiment: Experiment, other_runs: Sequence[EvaluationTable]
) -> tuple[EvaluatedRun, Calculator, Calculator]:
    """Compute all quantities from `readings`. Return the tables, and the calculators of the points and the repeats."""
    table = readings.copy()
    create_calculator = partial(Calculator, experiment=experiment, derivation_rules=table.run.protocol.derivation_rules)
    extra_requirements = [*evaluate_run_formulas(table, experiment), *experiment.prepare_table(table)]
    calculator = create_calculator(table)
    apply_refusals(calculator, resolved_only=True)
    evaluated = evaluate_laps(create_calculator(select_complete_points(calculator, extra_requirements)))
    points = repeats = create_calculator(evaluated.repeats, other_runs=other_runs)
    _compute_quantities(repeats)
    if evaluated.points is not evaluated.repeats:
        points = create_calculator(evaluated.points, repeat_calculator=repeats, other_runs=other_runs)
        _compute_quantities(points)
    return evaluated, points, repeats


def _compute_quantities(calculator: Calculator) -> None:
    """Compute the results and all that the references, fits and figures need. Then apply the refusals."""
    try:
        calculator.ensure_computed(*_list_requested_names(calculator))
        for reference in get_references(calculator.protocol):
            if (
                reference.quantity in calculator.table
                and calculator.evaluate_condition(reference.definition.when).any()
            ):
                calculator.ensure_computed(*reference.required_names)
        calculator.ensure_computed(*_list_auxiliary_names(calculator))
    except InputError:  # a refusal of the protocol may describe the fault better
        apply_refusals(Calculator(calculator.table))
        raise
    except RecursionError:
        remedy = Message("Make two experiments of it.")
        location = Location(calculator.protocol.name)
        raise InputError("formulas-too-deep", _TOO_DEEP_CAUSE, remedy, location) from None
    apply_refusals(calculator)


def _finalize_results(evaluated: EvaluatedRun, calculator: Calculator) -> list[str]:
    """Add second-order errors, warnings and interval bounds. Return the names of the results that have values."""
    points = evaluated.points
    protocol = calculator.protocol
    _warn_missing_results(calculator)
    result_names = [name for name in _list_requested_names(calculator) if points.get_present_mask(name).any()]
    auxiliary_names = _list_auxiliary_names(calculator)
    for table in evaluated.tables:
        derived_names = [step.name for step in table.derivations if step.name in (*result_names, *auxiliary_names)]
        table.values.update(
            table.correct_second_order({name: table.values[name] for name in derived_names}, result_names)
        )
    check_rig_formulas(calculator)
    add_conditional_messages(calculator, result_names)
    reference_names = [*reference.required_names for reference in get_references(protocol)]
    check_used_readings(points, result_names, auxiliary_names + _expand_families(calculator, reference_names))
    for table in evaluated.tables:
        for name in result_names:
            column = table.get_column(name)  # single laps may have a result that their whole series does not
            # A negative value of a non-negative quantity is shown unchanged, with its warning.
            is_bounded = protocol.get_quantity(name).is_non_negative and not (column.value < 0).any()
            table.values[name] = attach_interval(column, minimum=0) if is_bounded else column
    return result_names


def _warn_missing_results(calculator: Calculator) -> None:
    """Warn of each required result of the user's protocol file that no point has."""
    table = calculator.table
    protocol = calculator.protocol
    for name in protocol.declared_results:
        if not protocol.is_optional(name) and not any(member in table for member in calculator.get_member_names(name)):
            operands = calculator.expand_formula(protocol.derivation_rules[name][-1].formula).names
            if missing_names := [operand for operand in operands if operand not in table]:
                table.add_warning("no-result", describe_missing_inputs(protocol, name, missing_names))


def _list_requested_names(calculator: Calculator) -> list[str]:
    protocol = calculator.protocol
    return _expand_families(
        calculator, [*protocol.results, *protocol.declared_results, *protocol.group_results, *protocol.show]
    )


def _list_auxiliary_names(calculator: Calculator) -> list[str]:
    """List the quantities that the fits, figures, groups and plausibility checks use."""
    protocol = calculator.protocol
    names = [*list_fit_quantities(protocol, definition) for definition in protocol.fits.values()]
    names += [*figure.quantities for figure in protocol.figures]
    names += [*(protocol.group_by or ()), *protocol.on_record, *protocol.settings]
    rules = [*rules for rules in protocol.plausibility.values()]
    conditions = filter(None, [protocol.constant_when, *(rule.when for rule in rules)])
    for formula in [*map(parse_condition, conditions), *(parse_formula(rule.formula) for rule in rules)]:
        names += formula.names
    return _expand_families(calculator, names)


def _expand_families(calculator: Calculator, names: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(*calculator.get_member_names(name) for name in names))


def _flag_outliers(evaluated: EvaluatedRun, groups: Groups) -> Mask:
    """Return the points that stand out from the other repeats, and add a warning for them."""
    points = evaluated.points
    name = evaluated.points.run.protocol.repeated
    if name not in points or len(groups) == len(points):
        return np.zeros(len(points), bool)
    mask = find_outliers(points[name], groups.split_for(name).group_indices[evaluated.repeat_indices])
    remedy = Message("It is kept; repeat it, or exclude it with a reason.")
    points.add_warning("outlier", Message("stands out from the other repeats of its group."), mask, remedy=remedy)
    return mask


def _reject_incompatible_runs(runs: Sequence[Run]) -> None:
    first_protocol = runs[0].protocol
    sources_by_hash = dict[str, str]()
    for run in runs:
        if run.protocol.study_kind != first_protocol.study_kind:
            raise InputError(
                "mixed-experiments",
                "{one} and {other} are different experiments.",
                "Make a study of each kind.",
                Location(run.source),
                one=run.protocol.identifier,
                other=first_protocol.identifier,
            )
        if run.sha256 and run.sha256 in sources_by_hash:
            raise InputError(
                "duplicate-run",
                "this is the same file as {other}, and its readings would count twice.",
                "Give it once.",
                Location(run.source),
                other=sources_by_hash[run.sha256],
            )
        sources_by_hash[run.sha256] = run.source


def _reduce_with_shared_errors(
    runs: Sequence[Run], get_experiment: Callable[[CompiledProtocol], Experiment]
) -> list[Result]:
    """Reduce `runs` so that those on one pipe share its errors. Reduce a run again if it needs the others' results."""
    diameters = [
        run.columns["diameter"].values[0] if "diameter" in run.columns and len(run) else np.nan for run in runs
    ]
    sources_by_pipe: dict[tuple[str, ...], SharedErrorSources] = defaultdict(dict)
    reductions = [
        partial(
            reduce_run,
            run,
            get_experiment(run.protocol),
            sources_by_pipe[bore, *filter(None, run.tags.get("pipe", [])[:1])],
        )
        for run, bore in zip(runs, format_nominal_diameters(np.array(diameters)), strict=True)
    ]
    results = [reduction() for reduction in reductions]
    other_runs = [result.points for result in results]
    return [
        reduction(other_runs) if result.experiment.needs_other_runs(result.evaluated) else result
        for reduction, result in zip(reductions, results, strict=True)
    ]


def _concatenate_groups(results: Sequence[Result], table: StackedEvaluationTable) -> Groups:
    """Group the points of `table` by label, keeping the runs apart."""
    point_keys = {
        "label": [*result.groups.point_keys["label"] for result in results],
        "source": [run.source for run in table.point_runs],
        "protocol": [run.protocol.name for run in table.point_runs],
        "pipe": build_pipe_names(table.tables),
    }
    return Groups(table.values, point_keys)


def _compare_study_groups(table: StackedEvaluationTable, groups: Groups) -> list[Comparison]:
    """Compare each group with the references of its own protocol."""
    references = {run.protocol.name: get_references(run.protocol) for run in dict.fromkeys(table.point_runs)}
    distinct_references = {repr(each.definition) + each.name: each for listed in references.values() for each in listed}
    comparisons = []
    for reference in distinct_references.values():
        protocol_names = [name for name, listed in references.items() if reference in listed]
        mask = np.isin(groups.point_keys["protocol"], protocol_names)
        comparisons.append(compare_with_reference(reference, table, groups, mask))
    return list(filter(None, comparisons))
