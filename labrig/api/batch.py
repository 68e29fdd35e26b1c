"""The batch runner for the commands, the Python API and the page. An error in one file does not stop the others."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack
lazy from concurrent.futures import ProcessPoolExecutor

lazy import pandas as pd

from labrig.api.loading import build_overrides, check_unsupported_files, find_run_files, reduce_file, to_paths
from labrig.api.overrides import FilePath, Options, Overrides
from labrig.core.diagnostics import Diagnostic, InputError
from labrig.core.output_guard import collect_inputs, guard_outputs, register_input
from labrig.core.progress import track_task
from labrig.presentation.report.run_summary import RunSummary, summarize_run
from labrig.reduction.result import Result
lazy from labrig.presentation.report.class_report import render_class_html
lazy from labrig.presentation.spreadsheet_export import (
    build_export_table,
    build_worksheets,
    write_csv,
    write_worksheets,
)

type ProgressWrapper = Callable[[Iterable[Any], int], Iterable[Any]]  # takes the outcomes and their count
type Outcome[T] = tuple[Path, T | InputError]

_MIN_FILES_PER_PROCESS = 30  # fewer files do not repay the start of a process
_MAX_PROCESS_COUNT = 8
_SUMMARY_COLUMNS = (
    "source", "protocol", "synthetic", "points", "quantity", "least", "greatest", "agree", "inconclusive", "disagree",
)  # fmt: skip


@dataclass(frozen=True, slots=True)
class ClassWarning(Diagnostic):
    """A warning with the runs that it applies to. `sources` is empty for a warning about the directory."""

    sources: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class ClassResults:
    """The summary of each run that was reduced, and the error of each file that was not."""

    files: list[Path]
    runs: list[RunSummary]
    errors: dict[str, InputError]  # by source
    warnings: list[ClassWarning]

    def __repr__(self) -> str:
        return f"<labrig.ClassResults: {len(self.runs)} of {len(self.files)} files reduced>"

    def _repr_html_(self) -> str:
        return render_class_html(self.runs, self.errors, self.warnings)

    @property
    def disagrees(self) -> bool:
        return any(run.disagree for run in self.runs)

    @property
    def table(self) -> pd.DataFrame:
        """One row per run, in SI."""
        columns = {name: [getattr(run, name) for run in self.runs] for name in _SUMMARY_COLUMNS}
        return pd.DataFrame(columns | {"warnings": [len(run.warnings) for run in self.runs]})


@guard_outputs("csv", "xlsx", "save_recipe")
def reduce_each(
    runs: FilePath | Iterable[FilePath],
    *,
    monte_carlo: int | None = None,
    csv: FilePath | None = None,
    xlsx: FilePath | None = None,
    keep: Callable[[Result], Any] | None = None,
    cores: int | None = 1,
    progress: ProgressWrapper | None = None,
    **options: Unpack[Options],
) -> ClassResults:
    """Reduce each session and sheet in the files and directories `runs`. A file that fails is listed in `errors`.

    `csv` and `xlsx` receive the full results of all runs. `keep` is called with each Result, and its return value is
    the summary's `kept`. `cores` limits the number of processes; None uses all cores. Invalid options raise InputError.
    """
    paths = to_paths(runs)
    files = find_run_files(paths)
    extractors = (keep, build_export_table if csv else None, build_worksheets if xlsx else None)
    job = partial(_reduce_and_extract, build_overrides(files, **options), monte_carlo, extractors)
    items, errors = run_batch(job, files, cores, progress)
    summaries = [replace(summary, kept=kept) for summary, kept, _, _ in items]
    with track_task("Writing the results"):
        if csv and items:
            write_csv(Path(csv), [table for _, _, table, _ in items])
        if xlsx and items:
            write_worksheets(Path(xlsx), [worksheets for _, _, _, worksheets in items])
    return ClassResults(
        files, summaries, errors, merge_warnings({run.source: run.warnings for run in summaries}, paths)
    )


def run_batch[T](
    job: Callable[[Path], T], files: Sequence[Path], cores: int | None = 1, progress: ProgressWrapper | None = None
) -> tuple[list[T], dict[str, InputError]]:
    """Call `job` with each of `files`. Return its values, and its InputErrors by source."""
    outcomes = iter_outcomes(job, files, cores)
    return split_outcomes(progress(outcomes, len(files)) if progress else outcomes)


def iter_outcomes[T](job: Callable[[Path], T], files: Sequence[Path], cores: int | None = 1) -> Iterator[Outcome[T]]:
    """Yield each of `files` in order, with the value or the InputError of `job`, using at most `cores` processes."""
    limits = (cores or _MAX_PROCESS_COUNT, os.cpu_count() or 1, len(files) // _MIN_FILES_PER_PROCESS)
    process_count = min(*limits, _MAX_PROCESS_COUNT)
    if process_count < 2:
        yield from ((file, _run_job(job, file)) for file in files)
        return
    with ProcessPoolExecutor(process_count) as pool:
        replies = pool.map(partial(_run_job_in_worker, job), files, chunksize=5)
        for file, (outcome, input_paths) in zip(files, replies, strict=True):
            for path in input_paths:  # such as a protocol file that only this sheet names
                register_input(path)
            yield file, outcome


def split_outcomes[T](outcomes: Iterable[Outcome[T]]) -> tuple[list[T], dict[str, InputError]]:
    values = []
    errors = {}
    for file, outcome in outcomes:
        if isinstance(outcome, InputError):
            errors[str(file)] = outcome
        else:
            values.append(outcome)
    return values, errors


def merge_warnings(warnings_by_source: Mapping[str, Iterable[Diagnostic]], paths: Iterable[Path]) -> list[ClassWarning]:
    """List shared warnings first and once, then each file's own, then one for unsupported files among `paths`."""
    occurrences: dict[Diagnostic, dict[str, Diagnostic]] = defaultdict(dict)
    for source, warnings in warnings_by_source.items():
        for warning in warnings:
            location = replace(warning.location, file="") if warning.location.file == source else warning.location
            occurrences[replace(warning, location=location)][source] = warning
    merged_warnings = [
        _to_class_warning(shared_warning if len(originals) > 1 else next(iter(originals.values())), tuple(originals))
        for shared_warning, originals in sorted(occurrences.items(), key=lambda item: len(item[1]) == 1)
    ]
    return merged_warnings + [_to_class_warning(warning, ()) for warning in check_unsupported_files(paths)]


def _to_class_warning(warning: Diagnostic, sources: tuple[str, ...]) -> ClassWarning:
    return ClassWarning(**{field.name: getattr(warning, field.name) for field in fields(Diagnostic)}, sources=sources)


def _run_job[T](job: Callable[[Path], T], file: Path) -> T | InputError:
    try:
        return job(file)
    except InputError as error:
        return error.with_changes()  # a copy without the traceback, whose frames hold the whole sheet


def _run_job_in_worker[T](job: Callable[[Path], T], file: Path) -> tuple[T | InputError, list[Path]]:
    """Run `job`, and also return the files that it read, which the main process must protect from overwriting."""
    with collect_inputs() as input_paths:
        outcome = _run_job(job, file)
    return outcome, input_paths


def _reduce_and_extract(
    overrides: Overrides, monte_carlo: int | None, extractors: Iterable[Callable[[Result], Any] | None], file: Path
) -> tuple[Any, ...]:
    """Return the run's summary and the value of each extractor. A Result is too large to keep for every file."""
    result = reduce_file(file, overrides, monte_carlo)
    return summarize_run(result), *(extract and extract(result) for extract in extractors)
