"""Terminal output: text, tables, diagnostics and progress."""

import json
import os
import re
import shutil
import sys
import textwrap
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

from labrig.cli.diagnostics import format_error, format_warning
from labrig.core.diagnostics import Diagnostic, InputError
from labrig.core.escaping import replace_control_characters, replace_surrogates
from labrig.core.progress import ProgressTask, watch_progress

_PROGRESS_DELAY_SECONDS = 0.7  # work that ends sooner shows no progress
_PROGRESS_REFRESH_SECONDS = 0.2
_PROGRESS_BAR_WIDTH = 20


def print_lines(*lines: str) -> None:
    print(replace_control_characters("\n".join(lines)))


def print_message(text: str = "", *, to_stderr: bool = False) -> None:
    """Print and flush one message of a dialog. In a terminal, wrap it between words."""
    stream = sys.stderr if to_stderr else sys.stdout
    text = replace_control_characters(text)
    if stream.isatty():
        text = wrap_text(text, "", " " * (len(text) - len(text.lstrip(" "))))
    print(f"{text}\n", end="", file=stream, flush=True)  # one write, because a meter's thread may print concurrently


def print_warning(text: str) -> None:
    print_message(f"Warning: {text}", to_stderr=True)


def print_error(message: str) -> None:
    sys.stdout.flush()  # preserves the order when both streams go to one file
    print(replace_control_characters(message), file=sys.stderr)


def print_input_error(error: InputError, source: str = "") -> None:
    """Print `error`. `source` names the file of a batch that it belongs to."""
    print_error(format_error(error, source))


def print_notices(warnings: Iterable[Diagnostic], source: str = "") -> None:
    """Print `warnings`, each prefixed with `source` unless its location begins with that."""
    for warning in warnings:
        print_error(format_warning(warning, source))


def print_json(document: object) -> None:
    text = json.dumps(document, allow_nan=False)
    if "\\udc" in text:  # strict parsers reject the lone surrogates of a file name that is not UTF-8
        text = json.dumps(json.loads(replace_surrogates(json.dumps(document, ensure_ascii=False))))
    print(text)


def print_paragraph(*texts: str) -> None:
    for text in texts:
        print_lines(wrap_text(text, "", "  "))


def print_section(title: str, items: Iterable[str]) -> None:
    """Print `items` under `title`, or nothing if there are none."""
    if lines := [wrap_text(item, "  ", "    ") for item in items]:
        print_lines("", title, *lines)


def wrap_text(text: str, initial_indent: str, subsequent_indent: str) -> str:
    """Wrap `text` to the terminal's width, breaking only between words and never inside "λ = 2 ± 1 %"."""
    protected_text = re.sub(r" (?=[%±=])|(?<=[±=]) ", "\0", text.replace("\0", ""))
    wrapped_text = textwrap.fill(
        protected_text,
        get_terminal_width(),
        initial_indent=initial_indent,
        subsequent_indent=subsequent_indent,
        break_on_hyphens=False,
        break_long_words=False,
    )
    return wrapped_text.replace("\0", " ")


def print_table(rows: Sequence[Sequence[str]], left_column_count: int = 1, key_column_count: int = 1) -> None:
    """Print `rows`, of which the first is the heading. The first `left_column_count` columns are left-aligned.

    No cell is truncated or wrapped: a wide table is split into parts that repeat the first `key_column_count` columns.
    """
    rows = [[" ".join(cell.split()) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    parts = [list(range(key_column_count))]
    for column in range(key_column_count, len(widths)):
        part_width = sum(widths[index] + 2 for index in [*parts[-1], column])
        if len(parts[-1]) > key_column_count and part_width > get_terminal_width():
            parts.append(list(range(key_column_count)))
        parts[-1].append(column)
    formats = [f"{'<' if index < left_column_count else '>'}{width}" for index, width in enumerate(widths)]
    for part in parts:
        heading, *lines = ("  ".join(format(row[index], formats[index]) for index in part) for row in rows)
        print_lines("", *map(str.rstrip, [heading, "─" * len(heading), *lines]))


def get_terminal_width() -> int:
    """Return the usable width, which excludes the last column: a full line makes Windows add a blank one."""
    return max(shutil.get_terminal_size(fallback=(121, 24)).columns - 1, 40)


@contextmanager
def show_progress() -> Iterator[Callable[[str], None]]:
    """Show a progress line if stderr is a terminal. Inside the block, print only with the function that is yielded."""
    if not sys.stderr.isatty():
        yield print_lines
        return
    descriptor = sys.stderr.fileno()
    drawn_length = 0
    stop_event = threading.Event()
    draw_lock = threading.Lock()
    terminal = open(descriptor, "wb", buffering=0, closefd=False)  # noqa: SIM115

    def draw_line(text: str) -> None:
        """Overwrite the line with `text`, using no escape codes, which an old Windows console would print."""
        nonlocal drawn_length
        with suppress(OSError):  # the terminal was closed
            text = text[: (os.get_terminal_size(descriptor).columns or 80) - 1]
            if text or drawn_length:
                terminal.write(f"\r{text.ljust(drawn_length)}\r".encode())
            drawn_length = len(text)

    def refresh_line() -> None:
        """Redraw until stopped. This imports nothing and never locks sys.stderr, as workers are forked meanwhile."""
        start_time = time.monotonic()
        delay = _PROGRESS_DELAY_SECONDS
        while not stop_event.wait(delay):
            with draw_lock:
                draw_line(format_progress(tasks.copy(), time.monotonic() - start_time))
            delay = _PROGRESS_REFRESH_SECONDS

    def print_above(text: str) -> None:
        with draw_lock:
            draw_line("")
            print_lines(text)

    with watch_progress() as tasks:
        thread = threading.Thread(target=refresh_line, daemon=True)
        thread.start()
        try:
            yield print_above
        finally:
            stop_event.set()
            thread.join()
            draw_line("")


def format_progress(tasks: Sequence[ProgressTask], elapsed_seconds: float) -> str:
    """Format the outermost task that has several steps, or else the innermost task.

    >>> format_progress([ProgressTask("Reducing", 1), ProgressTask("Monte Carlo", 40, 10)], 75)
    'Monte Carlo  █████░░░░░░░░░░░░░░░  25 %  1:15'
    """
    elapsed = "{}:{:02}".format(*divmod(int(elapsed_seconds), 60))
    for task in tasks:
        if task.total > 1:
            bar = "█" * (_PROGRESS_BAR_WIDTH * task.completed_count // task.total)
            percent = 100 * task.completed_count // task.total
            return f"{task.description}  {bar:░<{_PROGRESS_BAR_WIDTH}} {percent:3} %  {elapsed}"
    return f"{tasks[-1].description if tasks else 'Working'}…  {elapsed}"
