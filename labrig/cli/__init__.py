"""The command's process: its standard streams, signal handlers and entry point. `import labrig` changes none.

The modules with commands import the rest of labrig lazily, so that help is fast.
"""

import io
import os
import signal
import sys
import threading
from contextlib import suppress
from types import FrameType
from typing import TextIO, override

from labrig.cli.app import application

_BROKEN_PIPE_STATUS = 141  # what a shell reports for SIGPIPE

if sys.platform == "win32":
    _TERMINATION_SIGNALS = (signal.SIGTERM, signal.SIGBREAK)
else:
    _TERMINATION_SIGNALS = (signal.SIGTERM, signal.SIGHUP)


def run() -> None:
    """Configure the process, run the command in `sys.argv`, and exit with its status."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # a class run already has one worker process per core
    sys.stdout = _wrap_stream(sys.stdout)
    sys.stderr = _wrap_stream(sys.stderr)
    for signal_number in _TERMINATION_SIGNALS:
        if signal.getsignal(signal_number) != signal.SIG_IGN:  # nohup ignores SIGHUP
            signal.signal(signal_number, _handle_termination)
    try:
        application(prog_name="labrig", windows_expand_args=False)  # click would expand notes and values too
    finally:
        sys.stdout.flush()  # a write error can still set the exit status here


class _StandardStream(io.TextIOWrapper):
    @override
    def write(self, text: str) -> int:
        try:
            return super().write(text)
        except OSError as error:
            self._handle_write_error(error)
            return 0

    @override
    def flush(self) -> None:
        try:
            super().flush()
        except OSError as error:
            self._handle_write_error(error)

    def _handle_write_error(self, error: OSError) -> None:
        """Raise SystemExit in the main thread. A meter's thread keeps running, so that its samples are still saved."""
        if threading.current_thread() is not threading.main_thread():
            return
        os.dup2(os.open(os.devnull, os.O_WRONLY), self.fileno())  # or the flush at exit would fail again
        if isinstance(error, BrokenPipeError):
            sys.exit(_BROKEN_PIPE_STATUS)
        with suppress(OSError):
            os.write(2, f"Error: standard output cannot be written ({error.strerror}). It is incomplete.\n".encode())
        sys.exit(2)


def _wrap_stream(stream: TextIO | None) -> TextIO:
    """Return a UTF-8 stream that exits cleanly on a write error. `stream` is None if it was closed at startup."""
    if stream is None:
        return open(os.devnull, "w", encoding="utf-8")  # noqa: PTH123
    if not isinstance(stream, io.TextIOWrapper):
        return stream
    line_buffering = stream.line_buffering or stream.write_through
    # UTF-8, because a Windows pipe's code page has no λ.
    return _StandardStream(stream.detach(), encoding="utf-8", errors="replace", line_buffering=line_buffering)


def _handle_termination(signal_number: int, frame: FrameType | None) -> None:
    """Handle the signal as Ctrl-C, so that logs are flushed and temporary files are removed."""
    for other_number in _TERMINATION_SIGNALS:  # a closing terminal sends SIGHUP twice, which would abort the cleanup
        signal.signal(other_number, lambda *_: None)
    interrupt_handler = signal.getsignal(signal.SIGINT)  # the bench's web server installs its own
    if not callable(interrupt_handler):
        raise KeyboardInterrupt
    interrupt_handler(signal.SIGINT, frame)
