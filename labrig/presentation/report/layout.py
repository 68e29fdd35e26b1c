"""Assembly of any report from its blocks: translation, table fitting, numbering, and the header or title page."""

import datetime
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

from pydantic import BeforeValidator

from labrig.core.diagnostics import InputError, Location
from labrig.core.files import TomlTable
from labrig.core.messages import Message, join_messages
from labrig.presentation.document import (
    Block,
    Document,
    Phrase,
    Picture,
    ReportTable,
    SectionHeading,
    Span,
    Strong,
    Table,
    TitlePage,
    to_plain_text,
)
from labrig.presentation.localizer import ReportLocalizer, collapse_whitespace
from labrig.presentation.report.table_layout import fit_table
from labrig.version import __version__

_MAX_FIELD_LENGTH = 300
_MAX_FIELD_LINE_COUNT = 4
_TITLE_PAGE_FIELDS = ("institution", "department", "course", "supervisor", "city", "year")


def _convert_number_to_text(value: Any) -> Any:
    return str(value) if type(value) in (int, float) else value


def _convert_to_date(value: Any) -> Any:
    return value.date() if isinstance(value, datetime.datetime) else _convert_number_to_text(value)


FieldText = Annotated[str, BeforeValidator(_convert_number_to_text)]  # a group or a year may be written as a number


class TitleFields(TomlTable):
    """The keys of a title-page file."""

    title: FieldText = ""
    author: FieldText = ""
    group: FieldText = ""
    date: Annotated[str | datetime.date, BeforeValidator(_convert_to_date)] = ""
    institution: FieldText = ""
    department: FieldText = ""
    course: FieldText = ""
    supervisor: FieldText = ""
    city: FieldText = ""
    year: FieldText = ""

    @property
    def needs_title_page(self) -> bool:
        """Whether a field is set that does not fit under the title, as the author, group and date do."""
        return any(getattr(self, name).strip() for name in _TITLE_PAGE_FIELDS)

    def check_lengths(self) -> None:
        """Raise InputError if a field is too long for the title page."""
        if not self.needs_title_page:
            return
        for name in (*_TITLE_PAGE_FIELDS, "title", "author", "group"):
            text = getattr(self, name)
            if len(text) > _MAX_FIELD_LENGTH or len(text.strip().splitlines()) > _MAX_FIELD_LINE_COUNT:
                raise InputError(
                    "title-field-too-long",
                    "a field of the title page may have at most 300 characters and 4 lines.",
                    "Shorten it.",
                    Location(key=name),
                )


@dataclass(frozen=True, slots=True)
class ReportHeader:
    """The generated text at the top of a report and at the foot of its pages."""

    report_type: Message
    title_page_report_type: Message  # may contain line breaks
    title: str
    subtitle: str
    banner: str
    footer: str
    recording_dates: Sequence[datetime.date]


def assemble_sections(blocks_by_title: Mapping[Message, Iterable[Block]], *, numbered: bool = True) -> Iterator[Block]:
    """Yield the heading and the blocks of each section that is not empty."""
    for title, section in blocks_by_title.items():
        if blocks := list(section):
            yield SectionHeading(title, numbered=numbered)
            yield from blocks


def assemble_document(
    header: ReportHeader, fields: TitleFields, blocks: Iterable[Block], localizer: ReportLocalizer
) -> Document:
    """Translate `blocks`, fit their tables to the page, and number the sections, tables and figures."""
    translate_text = localizer.translate_text
    is_gost = fields.needs_title_page and localizer.language == "ru"
    fitted_blocks: Iterable[Block] = [
        *(fit_table(block) if isinstance(block, Table) else [block]) for block in map(localizer.localize, blocks)
    ]
    if is_gost:
        fitted_blocks = _insert_page_breaks(fitted_blocks)
    dates = [] if fields.date else sorted(header.recording_dates)  # the system clock is never used
    if isinstance(fields.date, datetime.date):
        dates = [fields.date]
    ends = [translate_text(Message("{day:%Y-%m-%d}", day=day)) for day in dates[:1] + dates[-1:]]
    date_range = " – ".join(dict.fromkeys(ends)) or collapse_whitespace(str(fields.date))
    year = collapse_whitespace(fields.year) or (str(dates[-1].year) if dates else "")
    byline = {
        Message("Author"): collapse_whitespace(fields.author),
        Message("Study group"): collapse_whitespace(fields.group),
        Message("Date"): date_range,
    }
    return Document(
        language=localizer.language,
        pretitle=translate_text(header.report_type),
        title=collapse_whitespace(fields.title) or translate_text(header.title),
        subtitle=header.subtitle,
        author=collapse_whitespace(fields.author),
        byline=[(translate_text(name), value) for name, value in byline.items() if value],
        banner=translate_text(header.banner),
        footer=translate_text(header.footer),
        blocks=list(_assign_numbers(fitted_blocks, localizer, str if is_gost else Strong)),
        title_page=_build_title_page(header, fields, translate_text, date_range, year)
        if fields.needs_title_page
        else None,
        gost=is_gost,
        contents=translate_text(Message("Contents")) if is_gost else "",
    )


def format_footer(synthetic_flags: Sequence[bool], *details: str) -> Message:
    notices = [Message("synthetic data")] if any(synthetic_flags) else []
    return join_messages([f"labrig {__version__}", *details, *notices], " · ")


def format_synthetic_banner(synthetic_flags: Sequence[bool]) -> str:
    if not any(synthetic_flags):
        return ""
    if all(synthetic_flags):
        return Message("Synthetic data: these readings were not measured on a real rig.")
    return Message("Partly synthetic data: some of these runs were not measured on a real rig.")


def _build_title_page(
    header: ReportHeader, fields: TitleFields, translate_text: Callable[[str], str], date_range: str, year: str
) -> TitlePage:
    """Build the title page in the order of GOST 7.32, which is also used for English reports."""
    group = collapse_whitespace(fields.group)
    course = collapse_whitespace(fields.course)
    author_role = Message("Author, of group {group}", group=group) if group else Message("Done by")
    head_lines = [*fields.institution.splitlines(), *fields.department.splitlines()]
    return TitlePage(
        head=list(filter(None, map(collapse_whitespace, head_lines))),
        kind=translate_text(header.title_page_report_type).upper().split("\n"),
        course=translate_text(Message("Course: {course}", course=course)) if course else "",
        people=[
            (translate_text(author_role), collapse_whitespace(fields.author)),
            (translate_text(Message("Supervisor")), collapse_whitespace(fields.supervisor)),
        ],
        signature=translate_text(Message("signature, date")),
        date=translate_text(Message("Date of the work: {date}", date=date_range)) if date_range else "",
        foot=" ".join(filter(None, [collapse_whitespace(fields.city), year])),
    )


def _insert_page_breaks(blocks: Iterable[Block]) -> Iterator[Block]:
    """Start a new page at the summary, the body, the conclusions and each later part, as GOST 7.32 requires."""
    previous_heading = None
    for block in blocks:
        if isinstance(block, SectionHeading) and block.level == 1:
            new_page = previous_heading is not None and not (previous_heading.numbered and block.numbered)
            block = previous_heading = replace(block, new_page=new_page)
        yield block


def _assign_numbers(
    blocks: Iterable[Block], localizer: ReportLocalizer, style_label: Callable[[str], Span]
) -> Iterator[Block]:
    section_count = subsection_count = table_count = figure_count = chart_count = 0

    def prefix_caption(label: Message, caption: Phrase) -> Phrase:
        text = localizer.translate_text(label)
        return (style_label(text + " " if to_plain_text(caption) else text.rstrip(" .—")), *caption)

    for block in blocks:
        match block:
            case SectionHeading(level=1, numbered=True):
                section_count += 1
                subsection_count = 0
                block = replace(block, number=str(section_count))
            case SectionHeading(numbered=True):
                subsection_count += 1
                block = replace(block, number=f"{section_count}.{subsection_count}")
            case ReportTable(continued=True):
                label = Message("Table {number}, continued.", number=table_count)
                block = replace(block, caption=(style_label(localizer.translate_text(label)),))
            case ReportTable():
                table_count += 1
                label = Message("Table {number}.", number=table_count)
                block = replace(block, caption=prefix_caption(label, block.caption))
            case Picture(name):
                figure_count += 1
                chart_count += bool(name)
                caption = prefix_caption(Message("Figure {number}.", number=figure_count), block.caption)
                block = replace(block, name=name and f"{chart_count:02}-{name}", caption=caption)
        yield block
