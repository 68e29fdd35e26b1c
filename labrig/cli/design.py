"""The commands that precede a run: `labrig plan`, `template` and `porous`."""

import sys
from functools import partial
from pathlib import Path
from typing import Any

import click

from labrig.cli.command import command, file_option, flag_option, option
from labrig.cli.options import assignment_option, force_option, json_option, language_option, parse_assignments
from labrig.cli.output import print_json, print_lines, print_notices, print_paragraph, print_section, print_table
from labrig.core.diagnostics import Location, add_error_location
from labrig.core.fixes import Option
from labrig.core.messages import Message, translate
from labrig.core.output_guard import guard_outputs
lazy from labrig.api.planning import plan as create_plan
lazy from labrig.api.porous import build_solution
lazy from labrig.api.template import write_template
lazy from labrig.cli.result_output import print_blocks
lazy from labrig.planning.plan import build_plan_rows, describe_plan_basis, format_plan_title
lazy from labrig.porous.design import parse_nonuniformity_target
lazy from labrig.porous.output import (
    build_pipe_chart,
    format_title,
    iter_summary_blocks,
    serialize_solution,
    write_profile_csv,
)
lazy from labrig.presentation.charts.rendering import save


@command("plan", "labrig plan water-friction", 'labrig plan weir --rig rig.toml --target "3 %" --plot plan.png')
@click.argument("protocol", help="A built-in protocol, or your own file.")
@file_option("--rig", help="Geometry, meters and calibrations.")
@assignment_option("--set", syntax="NAME=VALUE ± LIMIT UNIT", help="A value, or a ± alone.")
@assignment_option("--instrument", "instruments", syntax="NAME=DRIVER", help="What will measure NAME.")
@assignment_option("--range", syntax="NAME=LOW..HIGH UNIT", help="The working range.")
@option("--target", "targets", multiple=True, metavar='"NAME=5 %"', help="The default is the band of the law.")
@json_option
@file_option("--plot", help="Draw the plan: .png, .svg or .pdf.")
@language_option
@force_option
def plan_run(protocol: str, targets: list[str] | None, as_json: bool, lang: str, **options: Any) -> None:
    """Predict the uncertainty of a run, and say what would reach a target."""
    if targets and len(targets) == 1 and "=" not in targets[0]:  # a target for the main result
        options["target"] = targets[0]
    else:
        options["target"] = parse_assignments(targets, "NAME=5 %")
    plan = create_plan(protocol, lang=lang, **options)
    if as_json:
        print_json(plan.to_dict())
        return
    translate_text = partial(translate, language=lang, extra_translations=plan.result.protocol.translations.get(lang))
    print_lines(translate_text(format_plan_title(plan)))
    for text in plan.paragraphs:
        print_paragraph("", translate_text(text))
    if rows := build_plan_rows(plan):
        print_table([list(map(translate_text, row)) for row in rows])
    hint = Message("To plan for other values, use --rig, --set, --instrument and --range.")
    print_paragraph("", *map(translate_text, [*describe_plan_basis(plan), hint]))


@command("template", "labrig template water-friction -o sheet.xlsx", "labrig template -o valve.toml")
@click.argument("protocol", required=False, help="A built-in protocol, or a lab's own file.")
@file_option("-o", "--output", required=True, help="A sheet (.csv or .xlsx), or a protocol (.toml).")
@assignment_option("--set", "choices", syntax="CHOICE=OPTION", help="Fit the sheet to one kind of rig.")
@file_option("--rig", help="Fill in the dimensions from a rig file.")
@force_option
@guard_outputs("output")
def create_template(protocol: str | None, output: Path, choices: dict[str, str], rig: Path | None, force: bool) -> None:
    """Write a blank sheet to print or fill in, or a commented protocol file to start from."""
    write_template(protocol, output, choices, rig)
    if output.suffix.lower() == ".toml":
        print(f'Wrote {output}. Edit it, and try it with: labrig record "{output}" trial.jsonl --simulate')
    else:
        rig_flag = f' --rig "{rig}"' if rig else ""  # its instruments and calibrations are not in the sheet
        print(f'Wrote {output}. Fill it in, then run: labrig reduce "{output}"{rig_flag}')


@command(
    "porous", "labrig porous design.toml --plot profile.png", "labrig porous design.toml --target 1.1 --vary taper"
)
@click.argument("design", type=Path, help="The design, a TOML file.")
@json_option
@file_option("--plot", help="Draw the profiles: .png, .svg or .pdf.")
@file_option("--csv", help="Write the profile as CSV, in SI.")
@option("--target", metavar="RATIO", help="Size the pipe for this non-uniformity, such as 1.1.")
@option("--vary", metavar="bore|taper", help="What to change to meet it. The default is the bore.")
@flag_option("--strict", help="Exit with status 1 if a measured level disagrees.")
@force_option
@guard_outputs("plot", "csv")
def solve_design(
    design: Path,
    as_json: bool,
    plot: Path | None,
    csv: Path | None,
    target: str | None,
    vary: str | None,
    strict: bool,
    force: bool,
) -> None:
    """Solve a porous collecting or distributing pipe."""
    with add_error_location(Location(option=Option("target"))):
        overrides = {"target_nonuniformity": parse_nonuniformity_target(target), "vary": vary}
    solution = build_solution(design, {key: value for key, value in overrides.items() if value is not None})
    if plot:
        save(build_pipe_chart(solution), plot)
    if csv:
        write_profile_csv(solution, csv)
    if as_json:
        print_json(serialize_solution(solution))
    else:
        print_lines(format_title(solution))
        print_blocks(iter_summary_blocks(solution))
        print_section("Assumptions", solution.assumptions)
    print_notices(solution.warnings)
    if strict and solution.comparison and "disagrees" in solution.comparison.verdicts:
        sys.exit(1)
