"""Injection of the built-in experiments into the reduction and the recorder, which do not import them."""

from collections.abc import Sequence
from typing import Any

from labrig.experiments import get_experiment
from labrig.reduction import pipeline
from labrig.reduction.result import Result, Study
from labrig.runs.run import Run
lazy from labrig.presentation.notebook import render_analysis_html
lazy from labrig.recording.session import RecordingSession


def reduce_run(run: Run) -> Result:
    result = pipeline.reduce_run(run, get_experiment(run.protocol))
    result.render_html = _render_html
    return result


def compare_runs(runs: Sequence[Run]) -> Study:
    study = pipeline.compare_runs(runs, get_experiment)
    for analysis in (study, *study.results):
        analysis.render_html = _render_html
    return study


def _render_html(analysis: Result | Study) -> str:
    """Defer the import of the charts until a notebook displays `analysis`."""
    return render_analysis_html(analysis)


def open_session(*args: Any, **options: Any) -> RecordingSession:
    """Open a RecordingSession with these arguments and the built-in experiments."""
    return RecordingSession(*args, get_experiment=get_experiment, **options)
