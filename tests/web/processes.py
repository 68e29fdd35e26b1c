"""A real `labrig bench` process, and a real browser to use it with."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
from urllib.parse import urlsplit

_QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
NO_BROWSER = "no Chromium is on PATH, and LABRIG_CHROMIUM does not name one"


def find_chromium():
    names = [os.environ.get("LABRIG_CHROMIUM"), "chromium", "chromium-browser", "google-chrome", "chrome", "msedge"]
    return next(filter(None, map(shutil.which, filter(None, names))), None)


def launch(playwright):
    return playwright.chromium.launch(executable_path=find_chromium(), args=[*_QUIET, "--disable-sync"])


class Bench:
    def __init__(self, directory, *options):
        self.directory, self.options, self.port = directory, options, 0
        self.start()

    def start(self):
        """Again on the same port, as after a restart."""
        command = [sys.executable, "-m", "labrig", "bench", self.directory, "--no-browser", "--port", self.port]
        self.process = subprocess.Popen(
            [str(part) for part in (*command, *self.options)],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
        )
        self.output = ""
        while "Ctrl-C" not in self.output:
            line = self.process.stdout.readline()
            assert line, self.output
            self.output += line
        # A pipe holds only 4 kB on Windows. Were it left unread, a bench that complains would hang instead of failing.
        self._later = []
        self._reader = threading.Thread(target=self._later.extend, args=[self.process.stdout], daemon=True)
        self._reader.start()
        self.address = re.search(r"http://127\.0\.0\.1\S+", self.output)[0]
        self.port = urlsplit(self.address).port
        self.url = f"http://127.0.0.1:{self.port}"

    def read_entries(self, session, kind):
        """What is on the disk."""
        lines = map(json.loads, (self.directory / f"{session}.jsonl").read_text("utf-8").splitlines())
        return [line for line in lines if line["kind"] == kind]

    def kill(self):
        self.process.kill()
        return self._read_remaining_output()

    def stop(self):
        """What it printed after its greeting."""
        if self.process.poll() is None:
            self.process.send_signal(signal.SIGTERM if sys.platform == "win32" else signal.SIGINT)
        return self._read_remaining_output()

    def _read_remaining_output(self):
        self.process.wait(60)
        self._reader.join(60)
        assert not self._reader.is_alive(), "a child of the bench has outlived it"
        self.process.stdout.close()
        rest, self._later = "".join(self._later), []
        return rest
