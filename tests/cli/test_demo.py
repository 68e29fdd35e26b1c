"""`labrig demo`, run once as a newcomer would."""

import pytest

import labrig


def test_demo_fits_one_screen_and_is_conclusive(cli, tmp_path, monkeypatch, samples):
    monkeypatch.setenv("COLUMNS", "80")
    process = cli("demo")
    lines = (process.stdout + process.stderr).splitlines()
    assert len(lines) < 24 and all(len(line) < 80 for line in lines if not line.startswith("Report: "))
    assert "SYNTHETIC" in lines[0] and "≥" not in process.stdout
    result = labrig.reduce(tmp_path / "labrig-demo/air-friction-synthetic.jsonl")
    assert {check.verdict for check in result.checks} == {"agrees", "out-of-range"} and not result.warnings
    assert (tmp_path / "labrig-demo/air-friction.pdf").stat().st_size
    advised = labrig.plan("air-friction", rig=tmp_path / "labrig-demo/air-rig.toml").outlooks[0].advised_result
    actual, planned = (item.table["friction_factor_U95"].iloc[[0, -1]].tolist() for item in (result, advised))
    assert actual == pytest.approx(planned, rel=0.15)

    for shipped in sorted((samples / "grid-study-synthetic").glob("*.jsonl")):
        generated, expected = (
            labrig.reduce(item).to_columns()
            for item in (tmp_path / "labrig-demo/grid-study-synthetic" / shipped.name, shipped)
        )
        assert generated["label"] == expected["label"]
        assert generated["reynolds"] == pytest.approx(expected["reynolds"], rel=0.02)
