"""The commands for a new user: `labrig demo`, and `labrig bench`, which serves the page."""

import os
import threading
from pathlib import Path
lazy import webbrowser

import click

from labrig.cli.command import Number, command, file_option, flag_option, option
from labrig.cli.options import force_option, simulate_option
from labrig.cli.output import print_lines, print_notices, print_paragraph, print_table, show_progress
from labrig.core.diagnostics import InputError, Location, convert_os_errors
from labrig.core.escaping import escape_shell_argument, replace_surrogates
from labrig.core.output_guard import check_replaceable
lazy from labrig.api.analysis import reduce
lazy from labrig.api.demo import record_demo
lazy from labrig.api.reports import report
lazy from labrig.presentation.formatting import format_estimate, format_heading, get_featured_names
lazy from labrig.presentation.summary import build_summary
lazy from labrig.protocol.rig import load_rig
lazy from labrig.web.server import BenchServer, open_listener
lazy from labrig.web.workspace import Workspace


@command("demo", "labrig demo")
@option(
    "--out",
    "output_directory",
    type=Path,
    default="labrig-demo",
    metavar="DIR",
    help="Where to put the sessions and the report.",
)
@force_option
def run_demo(output_directory: Path, force: bool) -> None:
    """Record from simulated meters, reduce the sessions, and write a report."""
    report_path = output_directory / "air-friction.pdf"
    check_replaceable(report_path, force=force)
    with show_progress():
        sessions = record_demo(output_directory, force=force)
        air = reduce(sessions.air)
        report(air, report_path, force=force)
    print_paragraph(f"{air.protocol.title}. SYNTHETIC DATA from a simulated rig.", "", *build_summary(air).paragraphs)
    names = get_featured_names(air)
    columns = [air.protocol.get_quantity(name) for name in (names[0], *names[-2:])]
    cells = [
        [label, *(format_estimate(air.points.values[quantity.name], index, quantity.unit) for quantity in columns)]
        for index, label in enumerate(air.labels)
    ]
    print_table([["Point", *map(format_heading, columns)], *cells])
    print_notices(air.warnings)
    rig, study = (escape_shell_argument(str(path)) or "…" for path in (sessions.air_rig, sessions.grid_study))
    print_lines(
        "",
        f"Report: {report_path.resolve()}",
        "Next, record it yourself in a browser, see its plan, or compare grids:",
        "  labrig bench --simulate",
        f"  labrig plan air-friction --rig {rig}",
        f"  labrig compare {study}",
    )


@command("bench", "labrig bench --simulate", "labrig bench lab2 --rig rig.toml --share")
@click.argument(
    "directory",
    type=Path,
    default=".",
    metavar="[FOLDER]",
    help="Where sessions and sheets are kept. The default is the current folder.",
)
@file_option("--rig", help="The bench's geometry, meters and ports.")
@simulate_option
@option("--port", type=Number(int, 0, 65535), help="The network port to listen on.")
@flag_option("--no-browser", help="Do not open the page.")
@flag_option("--share", help="Let in phones that scan the QR code.")
def serve_bench(
    directory: Path, rig: Path | None, simulate: bool, port: int | None, no_browser: bool, share: bool
) -> None:
    """Open the bench page, which runs an experiment from start to report."""
    if rig:
        load_rig(rig)
        rig = rig.resolve()
        if rig.name != replace_surrogates(rig.name):  # the page identifies a rig by its file name
            cause = "the file name is not valid UTF-8."
            raise InputError("invalid-file-name", cause, "Rename the file.", Location(str(rig)))
    listener = open_listener(port, share=share)
    with convert_os_errors(directory):
        directory.mkdir(exist_ok=True)
        os.chdir(directory)  # so that messages and reports show relative paths only
    server = BenchServer(Workspace(Path(), rig), listener, simulate=simulate, share=share)
    print_lines(f"The bench is at {server.local_url}", f"Sessions are kept in {Path.cwd()}")
    if server.qr_code:
        server.qr_code.terminal(compact=True, border=2)
        print_lines(
            "On a phone in the same network, scan this code or open:",
            *(f"  {url}" for url in server.shared_urls),
            "Whoever has that address can record, correct and download here.",
        )
    print("Leave this window open. Ctrl-C stops the bench.", flush=True)
    if not no_browser:  # in a thread, because with some browsers the call blocks until they close
        threading.Thread(target=webbrowser.open, args=[server.local_url], daemon=True).start()
    server.run()
