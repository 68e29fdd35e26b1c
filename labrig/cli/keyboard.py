"""Read lines and single key presses from a Windows or POSIX console, or from a pipe, and time laps with them."""

import codecs
import math
import os
import sys
import time

from labrig.core.files import decode_text

if sys.platform == "win32":
    import ctypes
    import msvcrt
else:
    import select
    import termios
    import tty

ENTER_KEYS = ("\r", "\n")
KEY_POLL_SECONDS = 0.1

_DEBOUNCE_SECONDS = 0.3  # of silence between raw mode and reading a line: a double press would accept a default
_KEY_REPEAT_SECONDS = 0.6  # a stopwatch press within this interval of the last one is a bounce or an auto-repeat

if sys.platform == "win32":

    def _is_console() -> bool:
        """Test for a real console: `isatty` is true for the NUL device too."""
        handle = ctypes.c_void_p(msvcrt.get_osfhandle(sys.stdin.fileno()))
        return bool(ctypes.windll.kernel32.GetConsoleMode(handle, ctypes.byref(ctypes.c_ulong())))

    class _RawKeyReader:
        def __init__(self) -> None:
            while msvcrt.kbhit():  # discard type-ahead, which would start the stopwatch
                msvcrt.getwch()

        def read_key(self, timeout: float) -> str:
            deadline = time.monotonic() + timeout
            while not msvcrt.kbhit():
                if time.monotonic() > deadline:
                    return ""
                time.sleep(0.002)
            key = msvcrt.getwch()
            if key in "\x00\xe0":  # the prefix of an arrow or function key
                msvcrt.getwch()
                return ""
            return key

        def close(self) -> None:
            """Do nothing: the console mode was not changed."""

else:

    def _is_console() -> bool:
        return True

    class _RawKeyReader:
        def __init__(self) -> None:
            self._decoder = codecs.getincrementaldecoder(sys.stdin.encoding)("replace")
            self._original_mode = termios.tcgetattr(sys.stdin)
            tty.setcbreak(sys.stdin, termios.TCSAFLUSH)  # discard type-ahead, which would start the stopwatch

        def read_key(self, timeout: float) -> str:
            if not select.select([sys.stdin], [], [], timeout)[0]:
                return ""
            byte = os.read(sys.stdin.fileno(), 1)
            if not byte:
                raise EOFError
            return self._decoder.decode(byte)

        def close(self) -> None:
            termios.tcsetattr(sys.stdin, termios.TCSADRAIN, self._original_mode)


class Keyboard:
    """Reads lines and single key presses. It raises EOFError at the end of the input."""

    def __init__(self) -> None:
        self.is_interactive = bool(sys.stdin) and sys.stdin.isatty() and _is_console()
        self._key_reader: _RawKeyReader | None = None

    def read_line(self, prompt: str) -> str:
        """Print `prompt`, and return the next line, stripped. A piped line is echoed."""
        if not self.is_interactive:
            text = _read_piped_line()
            print(prompt + "".join(filter(str.isprintable, text)), flush=True)
            return text
        while self._key_reader and self._key_reader.read_key(_DEBOUNCE_SECONDS):
            pass
        self.close()
        print(prompt, end="", flush=True)
        return input().strip()

    def read_key(self, timeout: float) -> str:
        """Return the next key, or "" after `timeout` seconds. Raw mode stays on until `read_line` or `close`."""
        self._key_reader = self._key_reader or _RawKeyReader()
        key = self._key_reader.read_key(timeout)
        if key == "\x03":
            raise KeyboardInterrupt
        if key in ("\x04", "\x1a"):
            raise EOFError
        return key

    def close(self) -> None:
        key_reader = self._key_reader
        self._key_reader = None
        if key_reader:
            key_reader.close()


class Stopwatch:
    """Times presses of the space bar or Enter, at a prompt that also accepts a typed line."""

    def __init__(self, keyboard: Keyboard) -> None:
        self._keyboard = keyboard
        self.start_time: float | None = None
        self._last_press_time = -math.inf

    def wait_for_press(self, prompt: str, *, enter_presses: bool) -> float | str:
        """Return the `perf_counter` time of the next press, or the line that was typed instead."""
        typed_text = ""
        displayed_line = ""
        is_buffered = True  # a press that was buffered while the last answer was saved has no known time
        while True:
            elapsed = "" if self.start_time is None else f"{time.perf_counter() - self.start_time:.1f} s  "
            line = f"{prompt}{elapsed}{typed_text}"
            if line != displayed_line and (typed_text or not is_buffered):
                print(f"\r{line:<{len(displayed_line)}}\r{line}", end="", flush=True)
                displayed_line = line
            key = self._keyboard.read_key(0 if is_buffered else KEY_POLL_SECONDS)
            is_buffered = is_buffered and bool(key)
            now = time.perf_counter()  # monotonic, and finer than time.monotonic on Windows
            if key in ENTER_KEYS and (typed_text or not enter_presses):
                print()
                return typed_text.strip()
            if key in (*ENTER_KEYS, " ") and not typed_text:
                is_bounce = is_buffered or now - self._last_press_time < _KEY_REPEAT_SECONDS
                self._last_press_time = now
                if not is_bounce:
                    print(f"\r{prompt:<{len(displayed_line)}}\r{prompt}{self.format_elapsed(now)}")
                    return now
            elif key in ("\b", "\x7f"):
                typed_text = typed_text[:-1]
            elif key.isprintable():
                typed_text += key

    def format_elapsed(self, timestamp: float) -> str:
        return "" if self.start_time is None else f"{timestamp - self.start_time:.2f} s"


def _read_piped_line() -> str:
    data = sys.stdin.buffer.readline() if sys.stdin else b""
    if not data:
        raise EOFError
    try:
        return decode_text(data).strip()
    except UnicodeError:
        return "\N{REPLACEMENT CHARACTER}"  # neither a number nor an empty answer at any prompt
