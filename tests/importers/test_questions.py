"""A sheet with two plausible meanings is refused, and each answer that the error lists gives the right values."""

import pytest

import labrig
from labrig.core.diagnostics import InputError
from tests.assertions import expect_error
from tests.importers.diagnostics import get_answers

TOP = "protocol,water-friction\ntemperature,20 °C\ndiameter,20 mm\nlength,2 m\n\n"
WEIR = "protocol,weir\nnotch,v\nnotch_angle,90 °\n\nhead [mm],time [s],volume [L]\n21,30,2.72\n26,30,4.65\n"


@pytest.fixture
def reduce_drops(tmp_path):
    def write_and_reduce(text, **options):
        (tmp_path / "run.csv").write_text(text, "utf-8")
        points = labrig.reduce(tmp_path / "run.csv", **options).to_dict()["points"]
        return pytest.approx([point["results"]["dp"]["value"] for point in points])

    return write_and_reduce


def test_numbered_drops_are_a_question(reduce_drops):
    text = TOP + "Q [L/s],dp1 [Pa],dp2 [Pa]\n0.3,1100,1200\n0.4,2000,2100\n"
    with pytest.raises(InputError) as caught:
        reduce_drops(text)
    assert get_answers(caught.value)[2] == [("--column", "dp1 [Pa]=dp for 1"), ("--column", "dp2 [Pa]=dp for 2")]
    assert reduce_drops(text, let=["dp = sum(dp_i)"]) == [2300, 4100]
    assert reduce_drops(text, let=["dp = mean(dp_i)"]) == [1150, 2050]
    assert reduce_drops(text, columns={"dp1 [Pa]": "dp for 1", "dp2 [Pa]": "dp for 2"}) == [1100, 2000, 1200, 2100]
    assert reduce_drops(text.replace("dp1", "dp_1").replace("dp2", "dp_2")) == [2300, 4100]
    assert reduce_drops("sections,2\n" + text) == [2300, 4100]


def test_text_column_that_splits_the_rows_is_a_question(load):
    text = TOP + "Q [L/s],dp [Pa],Machine\n" + "".join(f"0.{n},{n}00,{name}\n" for name in "AB" for n in (3, 4, 5))
    assert load(text).tags["label"] == list("AAABBB")
    text = text.replace("Machine", "Gadget")
    with pytest.raises(InputError) as caught:
        load(text)
    assert get_answers(caught.value) == [[("--column", "Gadget=label")], [("--column", "Gadget=ignore")]]
    assert load(text, columns={"Gadget": "label"}).tags["label"] == list("AAABBB")
    assert not load(text, columns={"Gadget": "ignore"}).tags


def test_text_column_that_describes_one_sweep_is_no_question(load):
    assert len(load(TOP + "Q [L/s],dp [Pa],Look\n" + "".join(f"0.{n},{n}00,{'AB'[n > 3]}\n" for n in range(1, 7)))) == 6


def test_equal_bores_that_are_stated_for_each_pipe_are_no_question(load):
    text = TOP.replace("diameter,20 mm\n", "") + "pipe,d [mm],Q [L/s],dp [Pa]\nbrass,20,0.3,1100\nsteel,20,0.3,1300\n"
    assert load(text).columns["diameter"].values.tolist() == [0.02, 0.02]
    with expect_error("several-pipes", header="pipe"):
        load(text.replace("steel,20", "steel,"))


def test_forgotten_cell_makes_an_incomplete_row(tmp_path):
    (tmp_path / "run.csv").write_text(WEIR + ",30,7.24\n36,30,10.56\n", "utf-8")
    result = labrig.reduce(tmp_path / "run.csv")
    assert result.table["row"].tolist() == [6, 7, 9]
    assert "repeated-cells" not in [warning.code for warning in result.warnings]


@pytest.mark.parametrize("row", [",30,4.7", ",60,9.2", ",31,", "〃,30,7.24"])
def test_near_or_explicit_repeat_takes_the_value_above(read, row):
    assert read(f"{WEIR}{row}\n").columns["head"].values.tolist() == pytest.approx([0.021, 0.026, 0.026])


def test_thousands_mark_must_fit_the_scale_of_its_column(load):
    text = TOP.replace(",", ";") + "Q [L/s];dp [kPa]\n0.3;{}\n0.4;1,234\n"
    assert load(text.format("980.5")).columns["dp"].values.tolist() == [980_500, 1_234_000]
    with pytest.raises(InputError, check=lambda error: error.code == "ambiguous-decimal-mark"):
        load(text.format("0.98"))


def test_label_with_a_hash_is_no_comment(load):
    rows = "first,0.2,603\n#B,0.3,1226\n# third,0.4,2000\n#first,0.2,700\n"
    assert load(TOP + "label,Q [L/s],dp [Pa]\n" + rows).tags["label"] == ["first", "#B"]


def test_table_after_many_remarks_is_read(load):
    header = "Q [L/s],dp [Pa]\n"
    text = f"{TOP}First\n{header}0.2,603\n0.3,1226\n\n" + "a remark\n" * 300 + f"\nSecond\n{header}0.5,2900\n0.6,4100\n"
    assert load(text, set={"diameter": "20 mm"}).columns["dp"].values.tolist() == [603, 1226, 2900, 4100]
