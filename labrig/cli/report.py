"""`labrig report` writes a lab report."""

from functools import partial
from pathlib import Path
from typing import Any

from labrig.cli.command import combine_options, command, file_option, flag_option, option
from labrig.cli.options import add_run_options, language_option, runs_argument, uncertainty_option
from labrig.cli.output import print_lines, print_notices, show_progress
from labrig.core.output_guard import guard_outputs, reserve_outputs
from labrig.core.progress import track_items
lazy from labrig.api.loading import build_overrides, check_unsupported_files
lazy from labrig.api.reports import (
    analyze_files,
    find_report_inputs,
    load_title_fields,
    report,
    report_class,
    report_each,
)
lazy from labrig.cli.result_output import print_class_warnings, raise_for_file_errors
lazy from labrig.core.diagnostics import InputError

_OUTPUT_HELP = (
    "The report: .pdf, .html, .docx, .tex, or .zip for LaTeX with its figures. "
    "With --each, a folder for PDFs, or a name that each run's is added to."
)


_TITLE_FIELD_HELP = {
    "author": "Who did the work.",
    "group": "The author's class or group.",
    "title": "In place of the protocol's title.",
    "date": "In place of the session's date.",
    "institution": "The university or college.",
    "department": "The faculty or department.",
    "course": "The subject.",
    "supervisor": "Who marks the work.",
    "city": "At the foot of the page.",
    "year": "In place of the session's year.",
}


@command(
    "report",
    'labrig report run.jsonl -o report.pdf --author "Your Name"',
    "labrig report class --each -o reports",
    "labrig report class --class -o overview.pdf --recipe lab2.toml",
)
@runs_argument
@file_option("-o", "--output", required=True, help=_OUTPUT_HELP)
@language_option
@uncertainty_option
@file_option("--discussion", help="Your discussion: .txt or Markdown.")
@option("--figures", type=Path, metavar="DIR", help="Also save the figures, as SVG and PNG.")
@flag_option("--each", help="One report for each run, not one of them all.")
@flag_option("--class", "whole_class", help="For a teacher: one report on a class's runs.")
@combine_options(*(option(f"--{name}", help=text, section="Title page") for name, text in _TITLE_FIELD_HELP.items()))
@file_option("--title-page", help="A TOML file with these fields. Options win.", section="Title page")
@add_run_options
@guard_outputs("save_recipe")
def write_report(
    runs: list[Path], output: Path, each: bool, whole_class: bool, title_page: Path | None, **options: Any
) -> None:
    """Write a lab report of a run, or of several as one study, as PDF, HTML, Word or LaTeX."""
    if not each:
        reserve_outputs([output])
    details = {name: options.pop(name) for name in ("lang", "uncertainty", "discussion", "figures")}
    title_fields = {name: options.pop(name) for name in _TITLE_FIELD_HELP}
    details["title_page"] = dict(load_title_fields(title_page, **title_fields))
    if whole_class:
        if each or details.pop("discussion"):
            raise InputError(
                "conflicting-options", "--class goes with neither --each nor --discussion.", "Leave one of them out."
            )
        with show_progress():
            overview = report_class(
                runs, output, cores=None, progress=partial(track_items, description="Reducing"), **details, **options
            )
        print_lines(
            f"Wrote {output}",
            f"Runs that need a look: {len(overview.doubts)} of {len(overview.files) - len(overview.errors)}.",
        )
        print_notices(check_unsupported_files(runs))
        raise_for_file_errors(
            overview.errors,
            len(overview.files),
            "files could not be reduced",
            has_successes=len(overview.errors) < len(overview.files),
        )
        return
    if each:
        print_notices(check_unsupported_files(runs))  # before the long wait
        with show_progress() as print_line:
            written = report_each(
                runs, output, on_written=lambda path: print_line(f"Wrote {path}"), **details, **options
            )
        print_class_warnings(warning for warning in written.warnings if warning.sources)
        raise_for_file_errors(
            written.errors, len(written.files), "reports could not be written", has_successes=bool(written.reports)
        )
        return
    files = find_report_inputs(runs, details["discussion"])
    overrides = build_overrides(files, **options)
    print_notices(check_unsupported_files(runs))
    with show_progress():
        analysis = analyze_files(files, overrides)
        report(analysis, output, **details)
    print_lines(f"Wrote {output}")
    print_notices(analysis.warnings, str(files[0]) if len(files) == 1 else "")
