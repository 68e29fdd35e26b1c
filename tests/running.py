"""Run Python in a subprocess, as the tests do hundreds of times.

Importing the libraries takes longer than most commands, so on Linux each process is forked from a server that has
loaded them. .ci/run tests a cold start of the installed command.
"""

import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

PRELOADED_MODULES = ["tests.running", "labrig.api.analysis", "labrig.api.reports", "labrig.api.recording", "click"]
PRELOADED_MODULES += ["pandas", "matplotlib.figure", "matplotlib.backends.backend_svg", "docx", "jinja2", "xlsxwriter"]


def run_python(*arguments, cwd, input=""):
    """Run Python with `arguments`, which begin with -m or -c, and return a CompletedProcess."""
    if sys.platform != "linux":
        command = [sys.executable, "-X", "utf8", "-W", "error::DeprecationWarning", *arguments]
        return subprocess.run(command, cwd=cwd, input=input, capture_output=True, encoding="utf-8")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED_MODULES)
    with tempfile.TemporaryDirectory() as directory:
        streams = [Path(directory, name) for name in ("in", "out", "err")]
        streams[0].write_text(input, "utf-8")
        process = context.Process(target=_run_forked, args=(arguments, cwd, dict(os.environ), streams))
        process.start()
        process.join()
        return subprocess.CompletedProcess(
            arguments, process.exitcode, *(path.read_text("utf-8") for path in streams[1:])
        )


def _run_forked(arguments, cwd, environment, streams):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, (path, name, mode) in enumerate(zip(streams, ("stdin", "stdout", "stderr"), "rww", strict=True)):
        file = path.open(mode, encoding="utf-8")
        os.dup2(file.fileno(), descriptor)
        setattr(sys, name, file)
    warnings.simplefilter("error", DeprecationWarning)
    flag, *sys.argv = arguments
    try:
        if flag == "-m":
            runpy.run_module(sys.argv[0], run_name="__main__")
        else:
            exec(sys.argv[0], {"__name__": "__main__"})
    except Exception:
        traceback.print_exc()
        sys.exit(1)
