"""The dialogue of `labrig record`: convert typed lines to commands, and print their outcomes."""

import threading
import time
from contextlib import closing, suppress
from dataclasses import replace

from labrig.cli.keyboard import ENTER_KEYS, KEY_POLL_SECONDS, Keyboard, Stopwatch
from labrig.cli.options import parse_assignments
from labrig.cli.output import print_message, print_notices, print_warning
from labrig.core.diagnostics import Diagnostic, InputError, Location
from labrig.core.escaping import escape_shell_argument, replace_control_characters
from labrig.core.keywords import is_keyword
from labrig.instruments.live_meter import MeterEvent
from labrig.planning.point_advice import build_point_advice
from labrig.presentation.summary import summarize_point
from labrig.protocol.prompts import PromptField
from labrig.protocol.steps import strip_family_wildcard
from labrig.recording import commands
from labrig.recording.auto_capture import AutoCapture
from labrig.recording.prompts import Prompt, select_capturable_fields
from labrig.recording.session import RecordingSession
from labrig.session.file_format import format_entries, format_entry, get_entry

_HELP_TEXT = """\
A bare number is in the unit shown; another unit, or a ±, may follow it. Enter takes what stands in brackets.
  back                    take back the last answer
  redo                    start this point again, or leave out the last one and repeat it
  skip                    pass over an optional value, or end a drain-down early
  set NAME=VALUE          change a value of the run, such as the temperature, from now on
  amend NAME=VALUE        correct a value of the set-up, for the whole run
  amend zero NAME=VALUE   correct a zero or a datum
  amend POINT NAME=VALUE  correct a point
  exclude POINT REASON    leave a point out
  note TEXT               keep a remark
  done                    stop; the same command resumes the session"""
_STOPWATCH_HINT = "The space bar starts the watch and takes its time. A time may be typed: 81.5 or 1:21.5."
_MAX_STATUS_WIDTH = 79
_ALREADY_REPORTED_CODES = ("drift", "meter-gap", "damaged-line", "torn-line")  # printed when they occur

_OUTPUT_LOCK = threading.Lock()  # each meter reports from its own thread


def print_meter_event(event: MeterEvent) -> None:
    with _OUTPUT_LOCK:
        print(flush=True)
        if event.kind == "lost":
            print_warning(f"{event.message} Its values can be typed until it is back.")
        else:
            print_message(event.message)


class RecordingDialog:
    """Prompts for one field of `session` after another, until the input ends."""

    def __init__(self, session: RecordingSession, auto_capture: AutoCapture | None) -> None:
        self._session = session
        self._auto_capture = auto_capture
        self._keyboard = Keyboard()
        self._stopwatch = Stopwatch(self._keyboard)
        self._headed_step: tuple[int, int | None] | None = None  # the step and point of the last heading
        self._selected_field: str | None = None  # identifies the alternative that the user selected
        self._printed_hints: set[str] = set()
        self._printed_warnings: set[Diagnostic] = set()

    def run(self) -> None:
        with _OUTPUT_LOCK:
            self._print_introduction()
        with closing(self._keyboard), suppress(EOFError, KeyboardInterrupt):
            while True:
                if self._auto_capture:
                    self._auto_capture.skip_optional_step()
                prompt = self._session.get_prompt()
                try:
                    self._handle_prompt(prompt)
                except InputError as error:
                    if not self._keyboard.is_interactive:  # the following lines would answer the wrong fields
                        raise
                    with _OUTPUT_LOCK:
                        print_message(f"  Not saved: {error}", to_stderr=True)
        path = self._session.journal.path
        count = self._session.state.result_count
        print_message()
        print_message(
            f"Saved in {path}: {count} {'point' if count == 1 else 'points'}. The same command resumes the session."
        )
        if count:
            print_message(f"For the results: labrig reduce {escape_shell_argument(str(path)) or '…'}")

    def _handle_prompt(self, prompt: Prompt) -> None:
        step = prompt.step_number, None if prompt.kind == "laps" else prompt.point_number
        if self._headed_step != step:
            self._headed_step = step
            self._selected_field = None
            self._print_heading(prompt)
        selected = (fields for fields in prompt.alternatives for field in fields if field.name == self._selected_field)
        fields = next(selected, prompt.alternatives[0])
        field = next(field for field in fields if field.answer is None)
        other_alternatives = _list_other_alternatives(prompt, fields)
        self._print_hints(field, other_alternatives)
        if self._auto_capture and field.meter and prompt.kind == "point":
            text = self._wait_for_meters(self._auto_capture, self._format_prompt(field))
        else:
            text = self._read_answer(field)
        if text.lower() in other_alternatives:
            self._selected_field = other_alternatives[text.lower()]
        elif field.meter and not text:
            self._capture_fields(select_capturable_fields(fields))
        elif not self._try_navigation(text) and not self._try_correction(text):
            self._report_outcome(self._execute(commands.Answer({field.name: _resolve_answer(field, text)})))

    def _execute(self, command: commands.Command) -> commands.Outcome:
        """Execute `command`, and ask for the confirmation and the reason that it needs. Raise its errors."""
        outcome = self._session.execute(command)
        if outcome.questions and self._confirm_values(outcome.questions):
            return replace(self._execute(replace(command, confirmed=True)), warnings=[])
        if isinstance(command, commands.Correction) and outcome.error_codes.get("") == "missing-reason":
            outcome = self._session.execute(replace(command, reason=self._keyboard.read_line("  reason: ")))
        outcome.errors = [replace(error, location=Location(point=error.location.point)) for error in outcome.errors]
        return outcome.raise_for_errors()

    def _confirm_values(self, questions: list[Diagnostic]) -> bool:
        for question in questions:
            print_message(f"  {question.message}")
        answer = self._keyboard.read_line("  Keep it? (yes or no) [no]: ").lower()
        is_confirmed = is_keyword(answer, "answers.yes")
        if not (is_confirmed or is_keyword(answer, "answers.no")) and (answer or not self._keyboard.is_interactive):
            raise InputError("invalid-answer", f'"{answer}" is neither yes nor no.', "Give the value again.")
        return is_confirmed

    def _try_navigation(self, text: str) -> bool:
        """Execute `text` if it is a command without arguments, and return whether it was."""
        match text.lower():
            case "done" | "quit" | "exit" | "q":
                raise EOFError
            case "help" | "?":
                print(_HELP_TEXT)
                self._headed_step = None
                self._printed_hints.clear()
            case "back":
                self._execute(commands.UndoAnswer())
                self._selected_field = None  # the alternative of the undone answer is the default
            case "redo":
                self._execute(commands.RedoPoint())
                self._headed_step = None
                print_message("  Take it again. What was read stays in the session's history.")
            case _:
                return False
        return True

    def _try_correction(self, text: str) -> bool:
        """Execute `text` if it is a note, set, exclude or amend command, and return whether it was."""
        keyword, *arguments = text.split(maxsplit=2) or [""]
        match keyword.lower(), arguments:
            case "note", [_, *_]:
                self._execute(commands.AddNote(" ".join(arguments)))
                print_message("  Noted.")
            case "set", [_, *_]:
                values = parse_assignments([" ".join(arguments)])
                outcome = self._execute(
                    commands.SetValues(values, get_default_unit=self._session.parser.get_prompt_unit)
                )
                print_message(f"  From now on: {format_entries(outcome.values, self._session.protocol) or 'no change'}")
            case "exclude", [point, *reason] if point.isdecimal():
                outcome = self._execute(commands.Exclude(int(point), reason="".join(reason)))
                print_message(f"  Left out: {', '.join(map(str, outcome.point_numbers))}")
            case "amend", [point, assignment] if point.isdecimal():
                self._amend(assignment, int(point))
            case "amend", [target, assignment] if target.lower() == "zero":
                self._amend(assignment, zero=True)
            case "amend", _ if "=" in text:
                self._amend(" ".join(arguments))
            case (("note" | "set" | "exclude" | "amend"), _):
                raise InputError("invalid-command", f'"{keyword}" needs other arguments.', "Type help to see them.")
            case _:
                return False
        return True

    def _amend(self, assignment: str, point: int | None = None, *, zero: bool = False) -> None:
        values = {name: text or None for name, text in parse_assignments([assignment]).items()}
        outcome = self._execute(
            commands.Amend(values, point, zero, get_default_unit=self._session.parser.get_prompt_unit)
        )
        for change in outcome.changes:
            print_message(f"  {change.message}")
        finished_points = self._session.state.finished_points
        if outcome.saved and not point and finished_points:
            point = finished_points[-1].number
            print_message(f"Point {point} now gives:")
        if outcome.saved:
            self._print_results([point] if point else [])

    def _capture_fields(self, fields: list[PromptField]) -> None:
        if self._keyboard.is_interactive:
            print("  reading...", end="\r", flush=True)
        outcome = self._session.execute(commands.Capture([field.name for field in fields]))
        for field in fields:
            if entry := get_entry(outcome.values, field.name):
                print_message(f"  {field.title} = {format_entry(entry)}, the mean of {len(entry.samples)} samples")
        self._report_outcome(outcome)
        for field in fields:
            if field.name in outcome.error_codes and self._is_meter_down(field):  # its event has printed the cause
                raise InputError("meter-not-answering", f"{field.meter} is not answering.", "Type the value.")
        outcome.raise_for_errors()

    def _read_answer(self, field: PromptField) -> str:
        """Read a line, or a time from the stopwatch, which keeps running between the laps of a series."""
        stopwatch = self._stopwatch
        is_later_lap = field.kind == "lap" and field.optional
        if not is_later_lap:
            stopwatch.start_time = None
        if not self._uses_stopwatch(field):
            return self._keyboard.read_line(self._format_prompt(field))
        while True:
            is_idle = stopwatch.start_time is None
            has_default = is_idle and (field.origin == "taken-back" or self._session.header.synthetic)
            press = stopwatch.wait_for_press(
                self._format_prompt(field, has_default=has_default), enter_presses=not has_default
            )
            if isinstance(press, str):
                return press
            if not is_idle:
                return stopwatch.format_elapsed(press)
            if is_later_lap:
                remedy = "Type the time, skip to end this drain-down, or redo."
                raise InputError("stopwatch-stopped", "the watch is not running.", remedy)
            stopwatch.start_time = press
            if field.kind == "lap":
                return "0"

    def _wait_for_meters(self, auto_capture: AutoCapture, label: str) -> str:
        """Return "" when a capture is due, or else a typed line. In a pipe, an empty line starts the wait."""
        if not self._keyboard.is_interactive:
            text = self._keyboard.read_line(label)
            while not text and not auto_capture.poll_status().is_due:
                time.sleep(KEY_POLL_SECONDS)
            return text
        displayed_line = ""
        key = ""
        try:
            while key in ("", "p") and not (status := auto_capture.poll_status()).is_due:
                key = self._keyboard.read_key(KEY_POLL_SECONDS).lower()
                if key == "p":
                    auto_capture.skip_current_level()
                line = f"  {status.message} [Enter, p: pass, t: type]"[:_MAX_STATUS_WIDTH]
                if line != displayed_line:
                    print("\r" + line.ljust(len(displayed_line)), end="", flush=True)
                    displayed_line = line
        finally:
            print("\r" + " " * len(displayed_line), end="\r", flush=True)
        if key not in ("", "p", *ENTER_KEYS):
            return self._keyboard.read_line(label)
        print("\a", end="", flush=True)  # the operator may not be watching the screen
        return ""

    def _uses_stopwatch(self, field: PromptField) -> bool:
        return field.kind in ("stopwatch", "lap") and self._keyboard.is_interactive

    def _is_meter_down(self, field: PromptField) -> bool:
        return bool(field.meter and self._session.meter_set.meters[field.meter].error_message)

    def _format_prompt(self, field: PromptField, *, has_default: bool = True) -> str:
        is_lap = field.kind == "lap"
        unit = f" in {field.unit.symbol}" if field.unit and field.unit.symbol and (field.optional or not is_lap) else ""
        default = field.default or ("skip" if field.optional and not is_lap else "")
        if field.meter:
            default = (
                f"{field.meter} is not answering: type the value"
                if self._is_meter_down(field)
                else f"read {field.meter}"
            )
        return replace_control_characters(
            f"  {field.title}{unit}{f' [{default}]' if default and has_default else ''}: "
        )

    def _print_introduction(self) -> None:
        state = self._session.state
        journal = self._session.journal
        print_message(state.protocol.title)
        print_message(
            f"{'Resuming' if journal.resumed else 'Recording into'} {journal.path}. Every answer is saved at once."
        )
        if state.header.synthetic:
            print_message("The rig is simulated, and the session is marked as synthetic. Enter takes its readings.")
        if settings := format_entries(state.settings, state.protocol):
            print_message(f"Known already: {settings}")
        if readings := format_entries(state.draft.values, state.protocol):
            print_message(f"Read already for the point in hand: {readings}")
        print_message("Type back, redo, help or done at any prompt.")
        print_notices(self._session.get_notices())

    def _print_heading(self, prompt: Prompt) -> None:
        subject = f"Point {prompt.point_number}" if prompt.point_number else "Set-up"
        if prompt.series_number:
            subject = f"Drain-down {prompt.series_number}"
        title = prompt.title
        print_message()
        print_message(subject if subject.startswith(f"{title} ") else f"{subject}: {title[:1].upper()}{title[1:]}")
        self._print_once(prompt.instructions)

    def _print_hints(self, field: PromptField, other_alternatives: dict[str, str]) -> None:
        if field.kind == "choice":
            for number, (option, title) in enumerate(zip(field.choices, field.choice_titles, strict=True), 1):
                print_message(f"  {number}. {option}" if title == option else f"  {number}. {option} ({title})")
        elif field.choices:
            print_message(f"  Known: {', '.join(field.choices)}")
        self._print_once(f"  {_STOPWATCH_HINT if self._uses_stopwatch(field) else field.hint}")
        if other_alternatives:
            self._print_once(f"  To read another quantity, type: {', '.join(other_alternatives)}")

    def _print_once(self, hint: str) -> None:
        if hint.strip() and hint not in self._printed_hints:
            self._printed_hints.add(hint)
            print_message(hint)

    def _report_outcome(self, outcome: commands.Outcome) -> None:
        for warning in outcome.warnings:
            print_warning(f"{warning.message} Type back to take it again.")
        match outcome.point_numbers:
            case []:
                return
            case [number]:
                print_message(f"Saved point {number}.")
            case [first, *_, last]:
                series = self._session.state.next_series_number - 1
                print_message(
                    f"Saved drain-down {series}. Its marks are points {first} to {last}, and each lap gives a result."
                )
        self._print_results(outcome.point_numbers)

    def _print_results(self, point_numbers: list[int]) -> None:
        """Print the results, verdicts and advice for `point_numbers`, and the warnings that are new."""
        self._headed_step = None
        try:
            result = self._session.get_result()
        except InputError as error:
            print_warning(f"no results can be shown: {error}")
            return
        if result is None:
            return
        verdicts: list[str] = []
        last_row_index = None
        for row_index, number in enumerate(result.run.row_numbers):
            if number in point_numbers and (summary := summarize_point(result, row_index)):
                prefix = f"lap {point_numbers.index(number)} (point {number}): " if len(point_numbers) > 1 else ""
                print_message(f"  {prefix}{summary[0]}")
                verdicts += summary[1:]
                last_row_index = row_index
        for verdict in dict.fromkeys(verdicts):  # the laps of a series share theirs
            print_message(f"  {verdict}")
        if last_row_index is not None and (advice := build_point_advice(result, last_row_index)):
            print_message(f"  {' '.join(advice)}")
        new_warnings = [warning for warning in result.warnings if warning not in self._printed_warnings]
        print_notices(warning for warning in new_warnings if warning.code not in _ALREADY_REPORTED_CODES)
        self._printed_warnings.update(new_warnings)


def _resolve_answer(field: PromptField, text: str) -> str:
    """Convert "skip" to an empty answer, an empty line to the default, and a number to that option of a choice."""
    if text.lower() in ("skip", "-"):
        return ""
    options = {str(number): option for number, option in enumerate(field.choices, 1) if field.kind == "choice"}
    return text if text in field.choices else options.get(text, text or field.default)


def _list_other_alternatives(prompt: Prompt, fields: tuple[PromptField, ...]) -> dict[str, str]:
    """Map the keyword that selects each other alternative to its first field that is not in `fields`."""
    names = {field.name for field in fields}
    first_names = (
        next((field.name for field in other if field.name not in names), "") for other in prompt.alternatives
    )
    return {strip_family_wildcard(name): name for name in first_names if name}
