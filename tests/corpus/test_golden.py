"""Characterization tests: they detect changed behaviour, and do not show that a golden value is correct."""

from functools import cache

import pytest

from tests.corpus.golden import AREAS, compare_outputs, load_cases, load_golden, run_case

MAX_PRINTED_DIFFERENCES = 40
CASES = [pytest.param(area, case, id=f"{area}/{case['name']}") for area in AREAS for case in load_cases(area)]
load_cached_golden = cache(load_golden)


@pytest.mark.parametrize(("area", "case"), CASES)
def test_reduction_matches_golden_output(area, case):
    differences = compare_outputs(load_cached_golden(area)[case["name"]], run_case(case))
    if differences:
        summary = f"{len(differences)} paths differ. If that is intended, run: python -m tests.corpus.regenerate"
        pytest.fail("\n".join([*differences[:MAX_PRINTED_DIFFERENCES], summary]), pytrace=False)


@pytest.mark.parametrize("area", AREAS)
def test_golden_file_has_one_output_per_case(area):
    assert list(load_cached_golden(area)) == [case["name"] for case in load_cases(area)]


@pytest.mark.parametrize(
    ("expected", "actual", "paths"),
    [
        ({"value": 1.0}, {"value": 1.0000005}, []),
        ({"points": [{"value": 1e-6}]}, {"points": [{"value": 1.00001e-6}]}, ["$.points[0].value"]),
        ({"value": 1.0, "u": 0.0}, {"value": 1.0, "u": 1e-12}, []),
        ({"points": [1]}, {"points": [1, 2]}, ["$.points"]),
        ({"verdict": "agrees"}, {"label": "1"}, ["$.verdict", "$.label"]),
        ({"refused": True}, {"points": []}, ["refused"]),
        ({"refused": True}, {"refused": True, "error_code": "a"}, []),
        ({"refused": True, "error_code": "a"}, {"refused": True, "error_code": "b"}, ["$.error_code"]),
    ],
)
def test_comparison_reports_differing_paths(expected, actual, paths):
    assert [line.partition(":")[0] for line in compare_outputs(expected, actual)] == paths
