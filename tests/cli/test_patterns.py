"""Paths on a Windows command line, where no shell expands them."""

import shutil
import sys

import pytest

from labrig.cli.app import application


@pytest.fixture
def run_on_windows(tmp_path, monkeypatch, capsys, samples, mocker):
    """Return a function that runs a command as on Windows, in a directory of sessions, and returns its output."""
    for name in ("g1.jsonl", "g2.jsonl", "g[1].jsonl", "old [2]/g3.jsonl"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(samples / "air-friction-synthetic.jsonl", tmp_path / name)
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    mocker.patch("labrig.cli.command.sys", platform="win32", argv=[], exit=sys.exit)

    def run(*arguments):
        with pytest.raises(SystemExit):
            application(arguments)
        return "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("g[1].jsonl", {"g[1].jsonl"}),
        ("g[12].jsonl", {"g1.jsonl", "g2.jsonl"}),
        ("g?.jsonl", {"g1.jsonl", "g2.jsonl"}),
        ("old [2]/*.jsonl", {"g3.jsonl"}),
        ("~/g2.jsonl", {"g2.jsonl"}),
    ],
)
def test_pattern_is_expanded_unless_file_exists(run_on_windows, pattern, names):
    printed = run_on_windows("reduce", pattern, "--json")
    assert {name for name in ("g1.jsonl", "g2.jsonl", "g3.jsonl", "g[1].jsonl") if name in printed} == names


@pytest.mark.parametrize("note", ["~2 mm", "~", "g?.jsonl", "$HOME %USERPROFILE%"])
def test_note_is_not_expanded(run_on_windows, tmp_path, note):
    run_on_windows("session", "note", "~/g1.jsonl", note)
    assert f'"{note}"' in (tmp_path / "g1.jsonl").read_text("utf-8").splitlines()[-1]


def test_missing_session_does_not_match_another(run_on_windows, tmp_path):
    before = (tmp_path / "g2.jsonl").read_bytes()
    assert "g[2].jsonl" in run_on_windows("session", "note", "g[2].jsonl", "text")
    assert (tmp_path / "g2.jsonl").read_bytes() == before
