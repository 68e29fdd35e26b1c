"""Find the entries of a session that are damaged or deleted, and determine what each could have changed."""

import json
import re
import zlib
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from labrig.core.diagnostics import InputError
from labrig.core.files import check_nesting
from labrig.session.file_format import JournalLine

CORRECTION_KINDS = ("set", "zero", "amend", "exclude", "restore", "undo")  # they affect other entries' results
HEADER_SEQ = 1

_TARGET_KEYS = ("seq", "kind", "point", "points", "laps", "zero", "lines", "copy_of")
_INDEPENDENT_KIND_PATTERN = re.compile(r'"kind":\s*"(point|reading|end|note|gap|log|torn)"')
_SEQ_PATTERN = re.compile(r'"seq":\s*(\d{1,15})\b')


@dataclass(frozen=True, slots=True)
class LostEntries:
    """A range of `count` entries from `seq` that other results may depend on.

    `target` holds the kind, points and value names of a single entry whose target checksum is intact. If it is empty,
    the content is unknown.
    """

    seq: int
    count: int = 1
    target: JournalLine = field(default_factory=dict)


def compute_target_checksum(line: JournalLine) -> str:
    """Return the CRC-32 of the keys that state what `line` applies to. Its values and its reason are not covered."""
    target = [*map(line.get, _TARGET_KEYS), sorted(line.get("values", ()))]
    return f"{zlib.crc32(json.dumps(target, separators=(',', ':')).encode()):08x}"


def find_lost_entries(
    gaps: Sequence[range], damaged_texts: Iterable[str], intact_lines: Sequence[JournalLine]
) -> Iterator[LostEntries]:
    """Classify the `gaps` in the sequence numbers, and omit the entries that no other entry depends on."""
    texts_by_seq = {int(match[1]): match.string for match in map(_SEQ_PATTERN.search, damaged_texts) if match}
    harmless_seqs = {seq for seq, text in texts_by_seq.items() if _is_independent(text)}
    harmless_seqs |= {*((*line.get("parts", ()), *line.get("lines", ()))) for line in intact_lines}
    identified_seqs = sorted(harmless_seqs | texts_by_seq.keys())
    point_gaps = _find_point_gaps(gaps, intact_lines)
    for gap in gaps:
        if gap in point_gaps:
            continue
        start = gap.start
        for seq in identified_seqs[bisect_left(identified_seqs, gap.start) : bisect_left(identified_seqs, gap.stop)]:
            if seq > start:
                yield LostEntries(start, seq - start)
            if seq not in harmless_seqs:
                yield LostEntries(seq, target=_parse_target(texts_by_seq[seq]))
            start = seq + 1
        if gap.stop > start:
            yield LostEntries(start, gap.stop - start)


def _is_independent(text: str) -> bool:
    """Test whether `text` is one entry of a kind that changes no other entry."""
    is_correction = '"reason":' in text or '"target":' in text
    return not is_correction and text.count('"session":') <= 1 and bool(_INDEPENDENT_KIND_PATTERN.search(text))


def _find_point_gaps(gaps: Sequence[range], lines: Sequence[JournalLine]) -> set[range]:
    """Return the gaps that held only points: as many point numbers are missing there as entries."""
    starts = [gap.start for gap in gaps]
    point_gaps: set[range] = set()
    previous_seq = 0
    previous_number = 0
    for line in lines:
        if line["kind"] == "point" and isinstance(line.get("point"), int):
            preceding_gaps = gaps[bisect_left(starts, previous_seq) : bisect_left(starts, line["seq"])]
            if sum(map(len, preceding_gaps)) == line["point"] - previous_number - 1:
                point_gaps.update(preceding_gaps)
            previous_seq = line["seq"]
            previous_number = line["point"]
    return point_gaps


def _parse_target(text: str) -> JournalLine:
    """Return the keys of the damaged line `text` that its target checksum confirms, if any."""
    try:
        line = json.loads(text)
        check_nesting(line)
        if line["target"] != compute_target_checksum(line):
            return {}
    except ValueError, KeyError, TypeError, RecursionError, InputError:
        return {}
    return {key: line[key] for key in _TARGET_KEYS if key in line} | {"values": dict.fromkeys(line.get("values", ()))}
