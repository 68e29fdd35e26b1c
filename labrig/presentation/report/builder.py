"""The lab report of a run or a study: its header, and its sections in order."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from labrig.core.messages import Message, SymbolText
from labrig.presentation.charts.builder import charts_of
from labrig.presentation.charts.model import Chart, LabelSymbol, get_label_parts
from labrig.presentation.charts.rendering import render_images
from labrig.presentation.document import Block, Document, Paragraph, Picture, capitalize, join_phrases
from labrig.presentation.localizer import collapse_whitespace
from labrig.presentation.report import apparatus, commentary, method, readings
from labrig.presentation.report.context import ReportContext
from labrig.presentation.report.layout import (
    ReportHeader,
    TitleFields,
    assemble_document,
    assemble_sections,
    format_footer,
    format_synthetic_banner,
)
from labrig.presentation.sections.checks import build_fits_section
from labrig.presentation.sections.results import build_results_section, build_summary_section

_MAX_FOOTER_HASH_COUNT = 4
_HASH_DIGIT_COUNT = 12


def build_report(
    context: ReportContext, fields: TitleFields, discussion: Sequence[Block], image_formats: Sequence[str]
) -> Document:
    numbered_sections: dict[Message, Iterable[Block]] = {
        Message("Aim"): method.build_aim_section(context),
        Message("Rig and procedure"): apparatus.build_procedure_section(context, image_formats),
        Message("Method of calculation"): method.build_method_section(context),
        Message("Instruments"): apparatus.build_instruments_section(context),
        Message("Readings"): readings.build_readings_section(context),
        Message("Results"): chain(build_results_section(context), build_figures_section(context, image_formats)),
        Message("One point worked in full"): method.build_worked_example_section(context),
        Message("Uncertainty budget"): method.build_budget_section(context),
        Message("Fits to the results"): build_fits_section(context),
        Message("Comparison with published work"): commentary.build_comparison_section(context),
        Message("Assumptions and warnings"): commentary.build_assumptions_section(context),
        Message("Source files"): commentary.build_source_files_section(context),
        Message("Discussion"): commentary.build_discussion_section(discussion),
    }
    blocks = list(assemble_sections({Message("Summary"): build_summary_section(context)}, numbered=False))
    blocks += assemble_sections(numbered_sections)
    closing_sections: dict[Message, list[Block]] = {
        Message("Conclusions"): [commentary.build_conclusions(context)],
        Message("References"): [context.citations.build_list()],
        Message("Appendix. Properties of the fluid"): list(method.build_fluid_properties_section(context)),
    }
    blocks += assemble_sections(closing_sections, numbered=False)
    return assemble_document(_build_header(context), fields, blocks, context.localizer)


def build_figures_section(context: ReportContext, image_formats: Sequence[str]) -> Iterator[Block]:
    charts = charts_of(context.analysis, context.uncertainty_kind)
    panels = [*chart.panels for chart in charts]
    if not all(panel.is_dense for panel in panels):
        bands = [curve.band for panel in panels for curve in panel.curves if curve.role == "published"]
        notes = [(Message("In the figures, a bar is the ± of its point; a short one lies hidden behind the marker."),)]
        if any(bands):
            notes.append((Message("A published fit is drawn over its range, with its band shaded."),))
        if not all(bands):
            notes.append((Message("One with no band is shown, but was not judged."),))
        yield Paragraph(join_phrases(notes, " "), "lead")
    for chart in charts:
        yield build_chart_picture(chart, context.localizer.language, image_formats)


def build_chart_picture(chart: Chart, language: str, image_formats: Sequence[str]) -> Picture:
    parts = [
        SymbolText(part) if isinstance(part, LabelSymbol) else part for part in get_label_parts(chart.full_caption)
    ]
    return Picture(chart.name, (capitalize(parts[0]), *parts[1:]), render_images(chart, language, image_formats))


def _build_header(context: ReportContext) -> ReportHeader:
    runs = context.runs
    titles = list(dict.fromkeys(protocol.title for protocol in context.protocols.values()))
    if len(titles) > 1 and context.protocol.report.study_title:
        titles = [context.protocol.report.study_title]
    has_subtitle = len({run.title for run in runs}) == 1 and runs[0].title not in titles
    synthetic_flags = [run.synthetic for run in runs]
    banners = [format_synthetic_banner(synthetic_flags)]
    banners_by_run = [result.points.notes.banners for result in context.results]
    for banner in dict.fromkeys(chain(*banners_by_run)):  # such as that the results are only a prediction
        is_shared = all(banner in run_banners for run_banners in banners_by_run)
        banners.append(banner if is_shared else Message("In some runs: {remark}", remark=banner))
    hashes = [run.sha256[:_HASH_DIGIT_COUNT] for run in runs]
    if len(hashes) > _MAX_FOOTER_HASH_COUNT:
        hashes[_MAX_FOOTER_HASH_COUNT:] = ["…"]
    return ReportHeader(
        report_type=Message("Laboratory report"),
        title_page_report_type=Message("Report\non laboratory work"),
        title="; ".join(map(context.localizer.translate_text, titles)),
        subtitle=collapse_whitespace(runs[0].title) if has_subtitle else "",
        banner=" ".join(map(context.localizer.translate_text, filter(None, banners))),
        footer=format_footer(synthetic_flags, f"SHA-256: {', '.join(hashes)}"),
        recording_dates=[run.recording_date for run in runs if run.recording_date],
    )
