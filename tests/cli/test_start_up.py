"""Commands load only the libraries that they need."""

import subprocess
import sys


def get_loaded_modules(*arguments):
    code = "import atexit, sys; from labrig.cli import run; atexit.register(lambda: print(*sys.modules)); run()"
    process = subprocess.run(
        [sys.executable, "-c", code, *arguments], capture_output=True, encoding="utf-8", check=True
    )
    return set(process.stdout.splitlines()[-1].split())


def test_help_loads_no_numerical_library():
    modules = get_loaded_modules("--help")
    assert "click" in modules
    assert not modules & {"numpy", "pydantic", "serial"}


def test_session_reduction_loads_no_unused_library(samples):
    modules = get_loaded_modules("reduce", samples / "air-friction-synthetic.jsonl")
    assert "pydantic" in modules
    assert not modules & {"pandas", "scipy", "matplotlib", "docx", "starlette"}
