"""Append lines to a session file. A line is synced to the disk before `append` returns."""

import os
import secrets
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from pathlib import Path
from threading import RLock

from filelock import FileLock, Timeout

from labrig.core.diagnostics import InputError, Location, add_error_location, convert_os_errors
from labrig.core.files import write_atomically
from labrig.session.file_format import JournalLine, encode_line, is_utf16
from labrig.session.lost_entries import CORRECTION_KINDS, compute_target_checksum
from labrig.session.reader import read_state
from labrig.session.state import SessionState

type InitialLines = list[tuple[str, JournalLine]]  # the kind and the fields of each line


class Journal:
    """The single writer of the session file at `path`, which it creates from `create_initial_lines` if necessary."""

    def __init__(self, path: Path, create_initial_lines: Callable[[], InitialLines]) -> None:
        self.path = path
        self.lock = RLock()  # hold it from reading `state` until appending the line that depends on it
        with convert_os_errors(path), ExitStack() as stack:
            path.parent.stat()  # FileLock would create a missing directory
            stack.callback(_acquire_writer_lock(path).release)
            self.resumed = path.exists() and path.stat().st_size > 0
            if not self.resumed:
                _create_journal_file(path, create_initial_lines())
            self.state, scan = read_state(path)
            self._session_id = scan.session_id
            self._next_seq = scan.next_seq
            # time.monotonic() plus this offset is a log time: it ignores clock steps, and follows the saved samples.
            self.clock_offset = max(time.time(), scan.log_end) - time.monotonic()
            self._file = stack.enter_context(path.open("a+b", buffering=0))
            if is_utf16(self._file):
                raise InputError(
                    "utf16-session",
                    "the session was saved again as UTF-16, so it can be read but not added to.",
                    "Save it again as UTF-8.",
                    Location(str(path)),
                )
            self._has_link_count = os.fstat(self._file.fileno()).st_nlink > 0  # some network drives report 0
            self._file.seek(-1, os.SEEK_END)
            self._has_unterminated_line = self._file.read(1) not in (b"\n", b"\r")
            if scan.has_partial_last_line:
                self.append("torn", {})
            self._exit_stack = stack.pop_all()

    def append(self, kind: str, fields: JournalLine) -> None:
        """Write one line, and apply it to `state`."""
        with self.lock, add_error_location(Location(str(self.path))):
            line = _build_line(self._next_seq, self._session_id, kind, fields)
            self._write_synced((b"\n" if self._has_unterminated_line else b"") + encode_line(line))
            if kind == "undo":
                state = SessionState(self.state.header, [*self.state.lines, line])
                state.warnings = self.state.warnings
                state.lost = self.state.lost
                self.state = state
            elif kind == "repair":
                self.state, _ = read_state(self.path)
            elif kind not in ("log", "torn"):
                self.state.apply_line(line)

    def close(self) -> None:
        with self.lock:
            self._exit_stack.close()

    def _write_synced(self, data: bytes) -> None:
        if self._file.closed:
            raise InputError("session-closed", "the session is closed.", "Open it again.")
        file_status = os.fstat(self._file.fileno())
        if self._has_link_count and not file_status.st_nlink:  # data in an unlinked file is lost at closing
            raise InputError(
                "session-replaced",
                "the file was deleted, or replaced by another program, so this was not saved.",
                "Open it again.",
            )
        self._next_seq += 1  # before the write, so that an interrupt cannot give two lines one seq
        try:
            while data:  # a nearly full disk accepts only a part
                data = data[self._file.write(data) :]
            os.fsync(self._file.fileno())
        except OSError as error:
            self._truncate_failed_write(file_status.st_size)
            raise InputError(
                "write-failed",
                "this was not saved ({reason}).",
                "All that came before is safe. Free some disk space, and try again.",
                reason=error.strerror or str(error),
            ) from None
        except KeyboardInterrupt:
            self._truncate_failed_write(file_status.st_size)
            raise
        self._has_unterminated_line = False

    def _truncate_failed_write(self, size: int) -> None:
        """Truncate the file to `size`. If that fails too, the next write starts with a line ending."""
        was_unterminated = self._has_unterminated_line
        self._has_unterminated_line = True
        with suppress(OSError):
            self._file.truncate(size)
            self._has_unterminated_line = was_unterminated
            self._next_seq -= 1


def _acquire_writer_lock(path: Path) -> FileLock:
    """Lock a sibling file of `path`: Windows denies reads of a locked file. The lock ends with the process."""
    resolved_path = path.resolve()
    lock = FileLock(resolved_path.with_name(f".{resolved_path.name}.lock"), thread_local=False)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(
            "session-locked",
            "another labrig is recording into this session.",
            "Make the change there, or close it first. Reducing the session works meanwhile.",
            Location(str(path)),
        ) from None
    return lock


def _build_line(seq: int, session_id: str, kind: str, fields: JournalLine) -> JournalLine:
    timestamp = datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    line = {"seq": seq, "time": timestamp, "session": session_id, "kind": kind, **fields}
    if kind in CORRECTION_KINDS:
        line["target"] = compute_target_checksum(line)
    return line


def _create_journal_file(path: Path, lines: InitialLines) -> None:
    session_id = secrets.token_hex(4)
    with write_atomically(path) as temporary_path:
        temporary_path.write_bytes(
            b"".join(encode_line(_build_line(seq, session_id, *line)) for seq, line in enumerate(lines, 1))
        )
    if sys.platform != "win32":  # sync the directory entry, so that it survives a power failure
        directory_descriptor = os.open(path.parent, os.O_RDONLY)
        with suppress(OSError):  # some network drives do not support this
            os.fsync(directory_descriptor)
        os.close(directory_descriptor)
