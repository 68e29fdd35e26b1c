"""`labrig record` takes readings, and `labrig session` inspects and corrects them. A correction erases nothing."""

from pathlib import Path

import click

from labrig.cli.command import Group, Number, command, file_option, flag_option, option
from labrig.cli.options import force_option, parse_assignments, simulate_option
from labrig.cli.output import print_message, print_notices, print_warning
from labrig.core.diagnostics import InputError, Location
from labrig.core.fixes import SetOption
from labrig.core.output_guard import guard_outputs
lazy from labrig.api.engine import open_session, reduce_run
lazy from labrig.cli.recording_dialog import RecordingDialog, print_meter_event
lazy from labrig.protocol.rig import load_rig
lazy from labrig.recording.auto_capture import AutoCapture
lazy from labrig.recording.commands import AddNote, Amend, Command, Exclude, Outcome, Repair
lazy from labrig.recording.testo_import import import_testo
lazy from labrig.session.damage import MAX_LISTED_ENTRY_COUNT, find_withheld_points
lazy from labrig.session.history import format_history
lazy from labrig.session.lost_entries import HEADER_SEQ, LostEntries
lazy from labrig.session.reader import read_session, read_state
lazy from labrig.session.sample_log import export_log

_POINT_HELP = "A point's number, as history shows it."

_session_argument = click.argument("session", type=Path, help="A session file (.jsonl).")
_reason_option = option("--reason", required=True, help="Why. Results and reports show it.")
_point_option = option("--point", type=Number(), help=_POINT_HELP)
_confirm_option = flag_option("--force", help="Save a value that labrig questions as unlikely.")


@command("history", "labrig session history run.jsonl")
@_session_argument
def print_history(session: Path) -> None:
    """Show all that was recorded and corrected, in order."""
    state, _ = read_state(session)
    for line in format_history(state):
        print_message(line)
    for warning in state.warnings:
        print_warning(warning.message)


@command("verify", "labrig session verify run.jsonl")
@_session_argument
def verify_session(session: Path) -> None:
    """Check every line against its checksum.

    It exits with 2 if one is damaged, edited or missing.
    """
    state, _ = read_state(session)
    for warning in state.warnings:
        print_message(warning.message)
    if state.lost or any(warning.code == "damaged-line" for warning in state.warnings):
        withheld = ", ".join(map(str, sorted(find_withheld_points(state)))) or "none"
        cause = f"the session has damaged lines. Points that are withheld because of them: {withheld}."
        repairs = map(_describe_repair, state.lost[:MAX_LISTED_ENTRY_COUNT])
        raise InputError("damaged-session", "\n".join([cause, *repairs]), location=Location(str(session)))
    print_message(f"{session}: every saved line is intact. Points: {len(state.points)}.")


@command("repair", 'labrig session repair run.jsonl --entry 7 "time=31.2 s" --reason "Notes"')
@_session_argument
@click.argument("values", nargs=-1, metavar="[NAME=VALUE]...", help="The values that the entry held.")
@option("--entry", type=Number(), required=True, help="The lost entry, as verify names it.")
@_reason_option
@file_option("--rig", help="For entry 1: the rig that was used.")
@_confirm_option
def repair_entry(session: Path, values: list[str], entry: int, reason: str, rig: Path | None, force: bool) -> None:
    """Replace a damaged or deleted line, to release the results that depend on it."""
    _execute(
        session, Repair(_parse_values(values), entry, load_rig(rig) if rig else None, reason=reason, confirmed=force)
    )
    print_message(f"Repaired entry {entry}.")
    _warn_unless_reducible(session)


@command("amend", 'labrig session amend run.jsonl "time=31.2 s" --point 3 --reason "Misread"')
@_session_argument
@click.argument(
    "values", nargs=-1, required=True, metavar="NAME=VALUE...", help='Such as "time=31.2 s". NAME= removes a value.'
)
@_reason_option
@_point_option
@flag_option("--zero", help="Correct a zero reading or a datum.")
@_confirm_option
def amend_values(session: Path, values: list[str], reason: str, point: int | None, zero: bool, force: bool) -> None:
    """Correct values of a point, or without --point, of the whole run."""
    if zero and point is not None:
        raise click.UsageError("a zero belongs to the whole run, so leave out --point.")
    for change in _execute(session, Amend(_parse_values(values), point, zero, reason=reason, confirmed=force)).changes:
        print_message(change.message)
    _warn_unless_reducible(session)


@command("exclude", 'labrig session exclude run.jsonl --point 3 --reason "Air in the tube"')
@_session_argument
@option("--point", type=Number(), required=True, help=_POINT_HELP)
@_reason_option
@flag_option("--undo", help="Put back a point that was left out.")
def exclude_point(session: Path, point: int, reason: str, undo: bool) -> None:
    """Leave a point out of the results. It stays in the file."""
    numbers = _execute(session, Exclude(point, restore=undo, reason=reason)).point_numbers
    noun = "points" if len(numbers) > 1 else "point"
    print_message(f"{'Put back' if undo else 'Left out'} {noun} {', '.join(map(str, numbers))}.")


@command("note", 'labrig session note run.jsonl "The pump was noisy"')
@_session_argument
@click.argument("text", help="The remark, in quotes.")
@_point_option
def add_note(session: Path, text: str, point: int | None) -> None:
    """Add a remark on the run, or on one point."""
    _execute(session, AddNote(text, point))
    print_message("Noted.")


@command("import", "labrig session import run.jsonl export.tjf --point 2")
@_session_argument
@click.argument("export", type=Path, metavar="FILE", help="A Testo JSON export (.tjf or .json).")
@_point_option
@option("--channel", multiple=True, metavar="N=NAME", help="Take the file's channel N as this quantity.")
def import_readings(session: Path, export: Path, point: int | None, channel: list[str] | None) -> None:
    """Attach the readings of a Testo export to a point, or without --point, to a new one."""
    with open_session(session, guided=False) as recording:
        descriptions, warnings = import_testo(recording, export, point, parse_assignments(channel, "N=NAME"))
    for description in descriptions:
        print_message(description)
    print_notices(warnings)
    _warn_unless_reducible(session)


@command("log", "labrig session log run.jsonl --csv samples.csv")
@_session_argument
@file_option("--csv", required=True, help="The file to write.")
@force_option
@guard_outputs("csv")
def write_log(session: Path, csv: Path, force: bool) -> None:
    """Write the samples that were logged with `record --log` as a table, in SI."""
    print_message(f"Wrote {export_log(session, csv)} samples to {csv}.")


def _execute(path: Path, session_command: Command) -> Outcome:
    """Execute `session_command` on the session at `path`. Raise its errors, and its unconfirmed questions too."""
    with open_session(path, guided=False) as session:
        outcome = session.execute(session_command).raise_for_errors()
    if outcome.questions:
        hint = "Nothing was saved. If the value is right, confirm it."
        raise InputError.from_diagnostics(outcome.questions).with_hint(hint, [SetOption("force")])
    print_notices(outcome.warnings)
    return outcome


def _parse_values(assignments: list[str]) -> dict[str, str | None]:
    return {name: text or None for name, text in parse_assignments(assignments).items()}


def _describe_repair(entries: LostEntries) -> str:
    """Return the instruction and the command that repair `entries`."""
    if entries.seq == HEADER_SEQ:
        arguments = " --rig FILE"
        instruction = "The header held the instruments. Give their rig file again, or omit --rig for the default ones"
    elif entries.target:
        arguments = "".join(f' "{name}=…"' for name in entries.target["values"])
        instruction = "Give the values again"
    else:
        arguments = ""
        instruction = (
            f"The content of entry {entries.seq} is unknown. If it was a value, a zero or a correction, repeat it with "
            "labrig session amend or exclude. Then confirm"
        )
    return f"{instruction}: labrig session repair SESSION --entry {entries.seq}{arguments} --reason TEXT"


def _warn_unless_reducible(session: Path) -> None:
    try:
        reduce_run(read_session(session))
    except InputError as error:
        print_warning(f"this is saved, but the session cannot be reduced as it stands: {error}")


group = Group(
    "session",
    {
        "Commands": [
            print_history,
            verify_session,
            repair_entry,
            amend_values,
            exclude_point,
            add_note,
            import_readings,
            write_log,
        ]
    },
    "Look into a session, and correct it.",
    examples=["labrig session history run.jsonl", "labrig session amend --help"],
)


@command(
    "record", "labrig record air-friction trial.jsonl --simulate", "labrig record air-friction run.jsonl --rig rig.toml"
)
@click.argument("protocol", help="A protocol's name or file.")
@click.argument("session", type=Path, help="A .jsonl file. One that exists is resumed.")
@file_option("--rig", help="The bench's geometry, meters and ports.")
@simulate_option
@option("--port", multiple=True, metavar="METER=PORT", help="Where a meter is today, or METER=keyboard.")
@option("--samples", type=Number(int, 1), default=10, help="How many samples of a meter to average.")
@option("--log", multiple=True, metavar="NAME", help="Also keep every sample of this quantity's meter.")
@flag_option("--hands-free", help="Log every meter, and take a point whenever they have all settled.")
def record_session(
    protocol: str,
    session: Path,
    rig: Path | None,
    simulate: bool,
    port: list[str] | None,
    samples: int,
    log: list[str] | None,
    hands_free: bool,
) -> None:
    """Record an experiment, guided step by step. Every answer is saved at once."""

    def print_log_failure(error: Exception) -> None:
        print_warning(f"the log has a gap: {error}")

    assignments = parse_assignments(port, "METER=PORT")
    ports = {meter: None if name.lower() == "keyboard" else name for meter, name in assignments.items()}
    loaded_rig = load_rig(rig) if rig else None
    with open_session(
        session, protocol, loaded_rig, simulate=simulate, ports=ports, samples=samples, on_event=print_meter_event
    ) as recording:
        for name in log or []:
            recording.meter_set.start_background_logging(recording.parser.resolve_name(name), print_log_failure)
        RecordingDialog(recording, AutoCapture(recording, print_log_failure) if hands_free else None).run()
