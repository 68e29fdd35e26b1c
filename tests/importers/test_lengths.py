"""Names that may mean the whole length or one section's."""

import pytest

from labrig import InputError
from tests.assertions import expect_error
from tests.importers.diagnostics import get_answers

TOP = ("protocol;water-friction", "d;16 mm", "t;20 °C")
TWO = ("Q, L/s;Manometer h1 (mm);Manometer h2 (mm)", "0,25;805;655")
THREE = ("Q, L/s;h1, mm;h2, mm;h3, mm", "0,25;805;730;655")
EITHER = ["Длина участка l", "Section length", "Distance between tappings", "Расстояние между пьезометрами L"]


def get_length(result):
    return result.points.get_nominal_values("length")[0]


@pytest.mark.parametrize("name", EITHER)
def test_ambiguous_length_is_a_question_only_with_sections(reduced, name):
    row = f"{name} (cm);120"
    assert get_length(reduced(*TOP, row, *TWO)) == get_length(reduced(*TOP, row, "Q;0,25 L/s")) == 1.2
    for lines in ([row, *THREE], [*THREE, "", row]):
        with pytest.raises(InputError) as caught:
            reduced(*TOP, *lines)
        assert get_answers(caught.value)[0] == [("--column", f"{name} (cm)=length")]
        assert get_length(reduced(*TOP, *lines, columns={f"{name} (cm)": "length"})) == 1.2
        assert get_length(reduced(*TOP, *lines, columns={f"{name} (cm)": "section_length"})) == 2.4
    assert get_length(reduced(*TOP, row, *THREE, set={"length": "1 m"})) == 1


@pytest.mark.parametrize(
    ("rows", "metres"),
    [
        (["section_length;1 m"], 2),
        (["Длина участка l_s;1 m"], 2),
        (["Length of each section;1 m"], 2),
        (["Длина участка;1 m", "Число участков;2"], 2),
        (["Tap spacing;1 m", "Total length;2 m"], 2),
        (["Test section length;1 m"], 1),
        (["Length of test section L;1 m"], 1),
        (["Длина рабочего участка l;1 m"], 1),
    ],
)
def test_unambiguous_length_names(reduced, rows, metres):
    assert get_length(reduced(*TOP, *rows, *THREE)) == metres


def test_typed_ambiguous_length_is_rejected_with_sections(reduced):
    vague = {"section length": "1 m"}
    assert get_length(reduced(*TOP, *TWO, set=vague)) == 1
    for lines, more in ((THREE, {}), (["Q;0,25 L/s"], {"sections": 2})):
        with expect_error("ambiguous-length"):
            reduced(*TOP, *lines, set=vague | more)
