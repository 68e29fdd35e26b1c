"""Verify every line of a session file, and separate the intact lines from the damaged ones."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import BinaryIO

from labrig.core.diagnostics import Diagnostic
from labrig.core.messages import Message
from labrig.session.file_format import JournalLine, decode_line, iter_text_lines
from labrig.session.lost_entries import HEADER_SEQ, LostEntries, find_lost_entries


@dataclass
class JournalScan:
    """The intact lines of a session file, and a warning for each fault."""

    first_line: str = ""  # its text, intact or not
    lines: list[JournalLine] = field(default_factory=list)  # ordered by seq
    warnings: list[Diagnostic] = field(default_factory=list)
    lost: list[LostEntries] = field(default_factory=list)
    log_end: float = 0.0  # the Unix time of the last logged sample
    session_id: str = ""
    next_seq: int = 1
    has_partial_last_line: bool = False


def scan_journal(file: BinaryIO) -> JournalScan:
    """Check every line of `file`. Log lines are not retained, so that memory does not grow with the log."""
    scan = JournalScan()
    line_numbers: dict[int, int] = {}  # by seq
    rejected: dict[int, Diagnostic] = {}  # by line number
    damaged_texts: dict[int, str] = {}  # by line number
    number = 0
    text = ""
    for number, text in iter_text_lines(file):
        scan.first_line = scan.first_line or text
        line = decode_line(text)
        if line is None:
            rejected[number] = create_damage_warning(
                Message("Line {line} is damaged or was edited by hand.", line=number)
            )
            damaged_texts[number] = text
            continue
        scan.session_id = scan.session_id or line["session"]
        if line["session"] != scan.session_id:
            rejected[number] = create_damage_warning(Message("Line {line} belongs to another session.", line=number))
        elif line_numbers.setdefault(line["seq"], number) != number:
            cause = Message("Line {line} repeats line {other}.", line=number, other=line_numbers[line["seq"]])
            rejected[number] = create_damage_warning(cause)
        elif line["kind"] == "torn":
            rejected.pop(number - 1, None)
            damaged_texts.pop(number - 1, None)
        elif line["kind"] == "log":
            scan.log_end = line.get("start", 0.0) + max(line.get("after", ()), default=0.0)
        else:
            scan.lines.append(line)
    # A hand-edited line still ends in its CRC, even if the editor removed the line ending.
    scan.has_partial_last_line = number in rejected and not text.endswith("\n") and not re.search(r'"crc".*}', text)
    if scan.has_partial_last_line:
        cause = Message("Line {line} was cut off as it was written. It was never confirmed as saved.", line=number)
        rejected[number] = Diagnostic("torn-line", cause)
        damaged_texts.pop(number, None)
    scan.lines.sort(key=lambda line: line["seq"])
    scan.warnings = [*rejected.values(), *map(create_damage_warning, _check_sequence(line_numbers, rejected))]
    last_seq = max(line_numbers, default=0)
    trailing_texts = [text for number, text in damaged_texts.items() if number > line_numbers.get(last_seq, 0)]
    scan.next_seq = last_seq + 1 + sum(max(text.count('"session":'), 1) for text in trailing_texts)
    seqs = [HEADER_SEQ, *sorted(line_numbers), scan.next_seq]
    gaps = [range(seq + 1, next_seq) for seq, next_seq in pairwise(seqs) if next_seq > seq + 1]
    scan.lost = list(find_lost_entries(gaps, damaged_texts.values(), scan.lines))
    return scan


def create_damage_warning(cause: Message) -> Diagnostic:
    return Diagnostic("damaged-line", cause)


def _check_sequence(line_numbers: dict[int, int], rejected_numbers: Collection[int]) -> Iterator[Message]:
    """Describe each moved line, and each gap in the sequence numbers that rejected lines do not account for."""
    for (seq, number), (next_seq, next_number) in pairwise([(0, 0), *sorted(line_numbers.items())]):
        if next_number < number:
            yield Message("Line {line} was moved. The lines are read in their first order.", line=next_number)
        elif next_seq > seq + 1:
            deleted_count = next_seq - seq - 1 - sum(number < other < next_number for other in rejected_numbers)
            if deleted_count > 0:
                yield Message(
                    "Lines were deleted before line {line}: {count} in all.", line=next_number, count=deleted_count
                )
