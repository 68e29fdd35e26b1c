"""Run the examples of a page in order, in a directory that contains the sample runs.

`sh` and `python` blocks are run. A block that begins with `# file: NAME` or `# add to: NAME` is written to that file.
A comment on the line above a block annotates it:

    <!-- file: NAME -->                     the block is that file
    <!-- typed: 18 | 16 | done -->          these lines are the command's input
    <!-- output from="Fits" to="Notes" -->  the block is what the last command printed; `from` and `to` cut it short
    <!-- warnings -->                       the same for its standard error
"""

import os
import re
import shlex
import shutil
from pathlib import Path
from unittest import mock

from tests.running import run_python
from tools.manual import ROOT

BLOCK_PATTERN = re.compile(
    r"(?:^<!-- (?P<mark>file|typed|output|warnings):? (?P<note>[^\n]*?) ?-->\n+)?"
    r"^```(?P<language>\w*)\n(?P<body>.*?)^```$",
    re.MULTILINE | re.DOTALL,
)
TERMINAL_WIDTH = 100


def has_examples(text):
    return any(block["language"] in ("sh", "python") for block in BLOCK_PATTERN.finditer(text))


def shows_output(text):
    return any(block["mark"] in ("output", "warnings") for block in BLOCK_PATTERN.finditer(text))


def regenerate_page(text, working_directory: Path):
    """Return `text` with the current output of its commands. Raise AssertionError if a command fails."""
    shutil.copytree(ROOT / "sample_runs", working_directory / "sample_runs")
    processes = []

    def process_block(block):
        mark, note, language, body = block.group("mark", "note", "language", "body")
        if mark in ("output", "warnings"):
            output = _extract_excerpt(processes[-1].stdout if mark == "output" else processes[-1].stderr, note)
            return f"{text[block.start() : block.start('body')]}{output}\n```"
        if name := note if mark == "file" else "".join(re.findall(r"\A# file: (\S+)", body)):
            (working_directory / name).parent.mkdir(exist_ok=True)
            (working_directory / name).write_text(body, "utf-8")
        elif match := re.match(r"# add to: (\S+)", body):
            (working_directory / match[1]).write_text((working_directory / match[1]).read_text("utf-8") + body, "utf-8")
        else:
            input_text = "".join(f"{line.strip()}\n" for line in note.split("|")) if mark == "typed" else ""
            processes.extend(
                _run_command(arguments, working_directory, input_text) for arguments in _iter_commands(language, body)
            )
        return block[0]

    return BLOCK_PATTERN.sub(process_block, text)


def _iter_commands(language, body):
    if language == "python":
        yield ["-c", body]
    elif language == "sh":
        for line in body.replace("\\\n", "").splitlines():
            if words := shlex.split(line, comments=True):
                assert words[0] == "labrig", line
                yield ["-m", *words]


def _run_command(arguments, working_directory, input_text):
    with mock.patch.dict(os.environ, COLUMNS=str(TERMINAL_WIDTH)):
        process = run_python(*arguments, cwd=working_directory, input=input_text)
    assert process.returncode == 0, f"{arguments}\n{process.stderr}"
    return process


def _extract_excerpt(output, note):
    """Extract the lines from the prefix `from` up to the prefix `to`. A line "…" marks each omission."""
    prefixes = dict(word.split("=", 1) for word in shlex.split(note))
    lines = [line.rstrip() for line in output.replace(os.sep, "/").splitlines()]

    def find_line(prefix, start):
        indices = [index for index in range(start, len(lines)) if lines[index].lstrip().startswith(prefix)]
        assert indices, f'No line begins with "{prefix}" in:\n{output}'
        return indices[0]

    first = find_line(prefixes["from"], 0) if "from" in prefixes else 0
    last = find_line(prefixes["to"], first + 1) if "to" in prefixes else len(lines)
    excerpt = "\n".join(lines[first:last]).strip("\n")
    assert excerpt, "The page shows output, but the command printed none."
    prefix, suffix = "…\n" if any(lines[:first]) else "", "\n…" if "to" in prefixes else ""
    return prefix + excerpt + suffix
