"""The root command, with its subcommands in help sections."""

import click

from labrig.cli import design, meter, reduce, report, session, start
from labrig.cli.command import Group
from labrig.cli.list import list_items
from labrig.version import __version__

application = Group(
    "labrig",
    {
        "Start here": [start.run_demo, start.serve_bench],
        "Before a run": [list_items, design.plan_run, design.create_template],
        "At the bench": [session.record_session, meter.group, session.group],
        "From readings to results": [
            reduce.inspect_sheet,
            reduce.reduce_runs,
            reduce.explain_result,
            reduce.compare_runs,
            report.write_report,
        ],
        "Design": [design.solve_design],
    },
    "Record, reduce and report hydraulics experiments, with uncertainty.",
    examples=["labrig demo", "labrig reduce --help"],
)
click.version_option(__version__, message="labrig %(version)s", help="Print the version.")(application)
