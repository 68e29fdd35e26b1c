"""The protocols that are offered for a sheet that names none."""

import re

import pytest

from labrig.core.resources import get_data_directory
from labrig.importers.reading import open_sheet
from labrig.importers.recipe import Recipe
from labrig.importers.selection import find_matching_protocols

SAMPLES = get_data_directory("sample_runs")


@pytest.mark.parametrize("sample", [*sorted(SAMPLES.glob("*-synthetic.csv")), SAMPLES / "stanton-pannell-1914.csv"])
def test_sample_protocol_ranks_first(sample, tmp_path):
    text = sample.read_text("utf-8-sig")
    row = re.search(r"(?m)^protocol, ?([\w-]+).*\n", text)
    (path := tmp_path / "run.csv").write_text(text.replace(row[0], ""), "utf-8")
    assert (
        next(iter(find_matching_protocols(open_sheet(path, Recipe(), None).selected_tables[0].table, Recipe())))
        == row[1]
    )


def test_pump_matches_without_speed(tmp_path):
    (path := tmp_path / "run.csv").write_text("Q (L/s),T (N m),ps (bar),pd (bar)\n1,1.1,-0.1,2\n2,1.4,-0.2,1.5\n")
    fits = find_matching_protocols(open_sheet(path, Recipe(), None).selected_tables[0].table, Recipe())
    assert fits == {"pump": ["speed", "temperature"]}
