"""HTML for notebooks: the summary, the tables and the first chart of an analysis."""

from base64 import b64encode
from collections.abc import Iterable, Iterator, Sequence
from html import escape

from labrig.core.diagnostics import Diagnostic
from labrig.core.escaping import replace_control_characters
from labrig.presentation.charts.builder import charts_of
from labrig.presentation.charts.model import Chart, get_label_parts
from labrig.presentation.charts.rendering import render_image
from labrig.presentation.document import Paragraph, Table
from labrig.presentation.plain_text import render_phrase, render_table_rows
from labrig.presentation.sections.context import SectionContext
from labrig.presentation.sections.results import build_results_section, build_summary_section, format_headline
from labrig.reduction.result import Result, Study

type NotebookBlock = str | Paragraph | Table | Chart

_MAX_WARNING_COUNT = 10


def render_analysis_html(analysis: Result | Study) -> str:
    context = SectionContext(analysis, is_brief=True)
    title, *notices = format_headline(context)
    blocks = [*notices, *build_summary_section(context), *build_results_section(context), *charts_of(analysis)[:1]]
    # The summary already has the critical warnings.
    return render_html(title, blocks, [warning for warning in analysis.warnings if not warning.is_critical])


def render_html(title: str, blocks: Iterable[NotebookBlock], warnings: Sequence[Diagnostic] = ()) -> str:
    """Render `blocks` in an element whose classes stop MathJax from reading a user's $ as the start of a formula."""
    warning_texts = [f"Warning ({warning.code}): {warning.message}" for warning in warnings[:_MAX_WARNING_COUNT]]
    if len(warnings) > _MAX_WARNING_COUNT:
        warning_texts.append(f"And {len(warnings) - _MAX_WARNING_COUNT} more, in .warnings.")
    lines = [*_render_block(block) for block in (*blocks, *warning_texts)]
    heading = f"<p><b>{_escape_html(title)}</b></p>"
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', heading, *lines, "</div>"])


def _render_block(block: NotebookBlock) -> Iterator[str]:
    match block:
        case Table():
            headings, *rows = render_table_rows(block)
            yield from _render_block(render_phrase(block.caption))
            yield f"<table><thead>{_render_table_row(block, headings, 'th')}</thead><tbody>"
            yield from (_render_table_row(block, row, "td") for row in rows)
            yield "</tbody></table>"
            yield from _render_block(".table gives every row." if block.is_abridged else render_phrase(block.note))
        case Chart():
            caption = _escape_html("".join(get_label_parts(block.full_caption)))
            data = b64encode(render_image(block)).decode()
            yield f'<img src="data:image/png;base64,{data}" alt="{caption}" width="700" style="max-width:100%">'
            yield f"<p>{caption}</p>"
        case Paragraph(phrase):
            yield from _render_block(render_phrase(phrase))
        case str() if block:
            yield f"<p>{_escape_html(block)}</p>"


def _render_table_row(table: Table, cells: Sequence[str], tag: str) -> str:
    elements = [
        f'<{tag} style="{"white-space:nowrap" if column.numeric else "text-align:left"}">{_escape_html(cell)}</{tag}>'
        for column, cell in zip(table.columns, cells, strict=True)
    ]
    return f"<tr>{''.join(elements)}</tr>"


def _escape_html(text: str) -> str:
    return escape(replace_control_characters(text))
