"""Rewrites the golden files and prints each changed path: `python -m tests.corpus.regenerate`."""

import json
import lzma

from tests.corpus.golden import AREAS, compare_outputs, get_golden_path, load_cases, load_golden, run_case


def regenerate_golden(area):
    path = get_golden_path(area)
    previous = load_golden(area) if path.exists() else {}
    outputs = {case["name"]: run_case(case) for case in load_cases(area)}
    for name in sorted(outputs.keys() & previous.keys()):
        for difference in compare_outputs(previous[name], outputs[name]):
            print(f"{area}/{name}: {difference}")
    path.write_bytes(lzma.compress(json.dumps(outputs, ensure_ascii=False, separators=(",", ":")).encode()))
    refused_count = sum("refused" in output for output in outputs.values())
    print(f"{area}: {len(outputs)} cases, {refused_count} refused")


if __name__ == "__main__":
    for area in AREAS:
        regenerate_golden(area)
