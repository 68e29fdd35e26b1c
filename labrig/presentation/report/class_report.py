"""The report on a class: a summary, one section per experiment, and the files that could not be read."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from labrig.core.diagnostics import Diagnostic, InputError
from labrig.core.messages import Message, join_messages
from labrig.presentation.charts.model import Chart
from labrig.presentation.document import (
    Block,
    Document,
    ItemList,
    Paragraph,
    Phrase,
    SectionHeading,
    Strong,
    Table,
    TableColumn,
    build_number_column,
    build_text_column,
    capitalize,
    join_phrases,
)
from labrig.presentation.localizer import ReportLocalizer, abbreviate_paths
from labrig.presentation.notebook import NotebookBlock, render_html
from labrig.presentation.report import layout
from labrig.presentation.report.builder import build_chart_picture
from labrig.presentation.report.class_chart import NumberedRuns, build_class_chart, collect_references
from labrig.presentation.report.class_issues import find_run_issues
from labrig.presentation.report.context import Citations
from labrig.presentation.report.layout import TitleFields
from labrig.presentation.report.run_summary import RunSummary, format_class_rows

_REVIEW_RULE = Message(
    "A run needs a look if its result is implausible, disagrees with every published law that applies, or lies "
    "far from the class's; if a reading is in doubt; or if it repeats another run. The slips are guesses."
)
_COUNTS_NOTE = Message("The verdicts are counted over every law and claim that applies to a point.")
_LOWER_BOUND_NOTE = Message("* Its uncertainty is only a lower bound, as some readings have no ±.")


class ClassReport:
    """The runs of a class, numbered within each experiment. `issues_by_source` lists those that need review."""

    def __init__(
        self,
        runs: Sequence[RunSummary],
        errors: Mapping[str, InputError],
        warnings: Sequence[Diagnostic],
        language: str,
    ) -> None:
        self.runs = runs
        self.errors = errors
        self.warnings = warnings
        self.short_file_names = abbreviate_paths([*(run.source for run in runs), *errors])
        self.citations = Citations(language)
        self.experiments: dict[tuple[str, str], dict[int, RunSummary]] = defaultdict(dict)  # by protocol name and title
        for run in runs:
            experiment_runs = self.experiments[run.protocol, run.details.title]
            experiment_runs[len(experiment_runs) + 1] = run
        translations = {**run.details.translations.get(language, {}) for run in runs}
        self.issues_by_source = {**find_run_issues(list(group.values())) for group in self.experiments.values()}
        self.localizer = ReportLocalizer(language, translations, self.short_file_names)

    def build_document(self, title_fields: TitleFields, image_formats: Sequence[str]) -> Document:
        counts = Message(
            "Runs reduced: {runs}. Of these, need a look: {doubts}. Files that could not be read: {errors}.",
            runs=len(self.runs),
            doubts=len(self.issues_by_source),
            errors=len(self.errors),
        )
        summary = [Paragraph((text,)) for text in (counts, _REVIEW_RULE)]
        blocks = [*layout.assemble_sections({Message("Summary"): summary}, numbered=False)]
        for (_, title), runs in self.experiments.items():
            blocks += [SectionHeading(title), *self._build_experiment_section(runs, image_formats)]
        error_items: list[Phrase] = [
            (error.message if error.location.file == source else join_messages([source, error.message], ": "),)
            for source, error in self.errors.items()
        ]
        error_items += [(warning.message,) for warning in self.warnings]
        final_sections = {
            Message("Files that could not be read"): [ItemList(error_items)] if error_items else [],
            Message("References"): [self.citations.build_list()] if self.citations.entries else [],
        }
        blocks += layout.assemble_sections(final_sections, numbered=False)
        synthetic_flags = [run.synthetic for run in self.runs]
        titles = [title for _, title in self.experiments]
        header = layout.ReportHeader(
            report_type=Message("Report on a class"),
            title_page_report_type=Message("Report on a class"),
            title=titles[0] if len(titles) == 1 else Message("Laboratory work"),
            subtitle="",
            banner=layout.format_synthetic_banner(synthetic_flags),
            footer=layout.format_footer(synthetic_flags),
            recording_dates=[run.details.recording_date for run in self.runs if run.details.recording_date],
        )
        return layout.assemble_document(header, title_fields, blocks, self.localizer)

    def build_chart(self, runs: NumberedRuns) -> Chart | None:
        return build_class_chart(runs, self.issues_by_source)

    def _build_experiment_section(self, runs: NumberedRuns, image_formats: Sequence[str]) -> Iterator[Block]:
        lead: Phrase = (Message("No published law applies, so the runs are set against one another."),)
        if references := collect_references(runs.values()):
            titles = dict.fromkeys(
                (reference.title, self.citations.cite(reference.citation)) for reference in references
            )
            opening = Message("Each point is set against the law that it fares best with, of these: ")
            lead = (opening, *join_phrases(titles), ".")
        yield Paragraph(lead, "lead")
        if chart := self.build_chart(runs):
            yield build_chart_picture(chart, self.localizer.language, image_formats)
        items: list[Phrase] = [
            (
                Strong(Message("No. {number}, {file}. ", number=number, file=run.source)),
                join_messages(map(capitalize, self.issues_by_source[run.source]), " "),
            )
            for number, run in runs.items()
            if run.source in self.issues_by_source
        ]
        if items:
            yield SectionHeading(Message("Runs that need a look"), 2)
            yield ItemList(items)
        yield SectionHeading(Message("All the runs"), 2)
        yield self._build_runs_table(runs)

    def _build_runs_table(self, numbered_runs: NumberedRuns) -> Table:
        runs = numbered_runs.values()
        file_cells: list[Phrase] = []
        for run in runs:
            name = self.short_file_names[run.source]
            file_cells.append((Strong(name) if run.source in self.issues_by_source else name,))
        results: list[Phrase] = [
            (run.details.result_text, "\u00a0*" if run.details.is_lower_bound else "") for run in runs
        ]
        columns = [
            build_number_column(Message("Run no."), map(str, numbered_runs)),
            TableColumn((Message("File"),), file_cells),
            build_number_column(Message("Points"), [str(run.points) for run in runs]),
            TableColumn((Message("Main result"),), results),
        ]
        notes = [_LOWER_BOUND_NOTE] if any(run.details.is_lower_bound for run in runs) else []
        if any(run.agree or run.inconclusive or run.disagree for run in runs):
            columns += [
                build_text_column(Message("Difference, %"), [run.details.deviations.format_range() for run in runs]),
                build_number_column(Message("Agree"), [str(run.agree) for run in runs]),
                build_number_column(Message("Inconclusive"), [str(run.inconclusive) for run in runs]),
                build_number_column(Message("Disagree"), [str(run.disagree) for run in runs]),
            ]
            notes.append(_COUNTS_NOTE)
        caption = Message("The runs; those in bold need a look")
        return Table((caption,), columns, 2, (join_messages(notes, " "),), is_foldable=False)


def render_class_html(
    runs: Sequence[RunSummary], errors: Mapping[str, InputError], warnings: Sequence[Diagnostic]
) -> str:
    """Render a class for a notebook: its table, and the chart of the experiment with the most runs."""
    blocks: list[NotebookBlock] = [f"{source} was not reduced: {error}" for source, error in errors.items()]
    if runs:
        headings, *rows = format_class_rows(runs)
        numbered_rows = [[str(number), *row] for number, row in enumerate(rows, 1)]
        blocks.insert(0, f"Runs in which a check disagrees: {sum(run.disagree > 0 for run in runs)}.")
        blocks.append(Table.from_rows([["No.", *headings], *numbered_rows], left_column_count=4))
        blocks += filter(None, [build_class_chart(dict(enumerate(runs, 1)), ())])
    return render_html(f"A class: {len(runs)} of {len(runs) + len(errors)} files reduced", blocks, warnings)
