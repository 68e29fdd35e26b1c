import csv
import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from labrig.presentation.spreadsheet_export import write_csv

NUMBERS = st.floats(-1e100, 1e100).filter(lambda number: not 0 < abs(number) < 1e-200) | st.sampled_from(
    [math.nan, math.inf, 12]
)


def write_and_read_rows(directory, *tables):
    write_csv(directory / "out.csv", tables)
    return list(csv.DictReader((directory / "out.csv").read_bytes().decode("utf-8-sig").splitlines(keepends=True)))


@given(st.lists(NUMBERS, min_size=1, max_size=20))
def test_numbers_round_trip_to_ten_digits(tmp_path_factory, numbers):
    rows = write_and_read_rows(
        tmp_path_factory.getbasetemp(), {"label": ["a"] * len(numbers), "x": np.array(numbers, float)}
    )
    for row, number in zip(rows, numbers, strict=True):
        assert math.isclose(float(row["x"]), number, rel_tol=5.1e-10) if math.isfinite(number) else row["x"] == ""


def test_integers_and_text_keep_their_form(tmp_path):
    first = {"label": ["null],[1.0", "=1"], "holes": np.array([10.0, np.nan]), "x": np.array([0.1 + 0.2, 10.05])}
    second = {"label": list(map(str, range(1200))), "y": np.arange(1200) / 3}
    rows = write_and_read_rows(tmp_path, first, second)
    assert [list(row.values()) for row in rows[:2]] == [["null],[1.0", "10", "0.3", ""], ["'=1", "", "10.05", ""]]
    assert len(rows) == 1202 and list(rows[-1].values()) == ["1199", "", "", "399.6666667"]


def test_long_table_keeps_every_cell(tmp_path):
    count = 4201
    almost_constant = np.where(np.arange(count) == 700, 2.5, 1.25)
    table = {
        "source": ["=a,b"] * count,
        "label": ["7"] * 600 + [""] + ["7"] * 3600,
        "constant": np.full(count, 1 / 3),
        "nearly": almost_constant,
        "gap": np.where(almost_constant > 2, np.nan, 4.0),
        "whole": np.full(count, 8.0),
    }
    rows = [list(row.values()) for row in write_and_read_rows(tmp_path, table)]
    expected = [["'=a,b", "7", "0.3333333333", "1.25", "4", "8"] for _ in range(count)]
    expected[600][1], expected[700][3:5] = "", ["2.5", ""]
    assert rows == expected
