"""`labrig.report`, `report_each` and `report_class`, with the user's title page and discussion."""

import datetime
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Unpack

from labrig.api.batch import ClassWarning, ProgressWrapper, merge_warnings, run_batch
from labrig.api.engine import compare_runs
from labrig.api.loading import build_overrides, check_unsupported_files, find_run_files, load_run, reduce_file, to_paths
from labrig.api.overrides import FilePath, Options, Overrides
from labrig.core.diagnostics import (
    Diagnostic,
    InputError,
    Location,
    add_error_location,
    convert_os_errors,
    format_name_suggestion,
)
from labrig.core.files import read_limited_bytes, read_toml, validate_table, write_output
from labrig.core.messages import LANGUAGES, Identifier, Message
from labrig.core.output_guard import guard_outputs, register_input, reserve_outputs
from labrig.core.progress import track_items, track_task
from labrig.importers.files.decoding import decode_sheet
from labrig.presentation.document import Block, Document, Picture
from labrig.presentation.formatting import UncertaintyKind
from labrig.presentation.images import MAX_IMAGE_BYTES
from labrig.presentation.report.builder import build_report
from labrig.presentation.report.context import ReportContext
from labrig.presentation.report.discussion import parse_markdown, parse_plain_text
from labrig.presentation.report.layout import TitleFields
from labrig.presentation.report.run_summary import RunSummary, summarize_run
from labrig.presentation.writers import WRITER_MODULES, get_writer
from labrig.reduction.result import Result, Study
lazy from labrig.presentation.report.class_report import ClassReport
lazy from labrig.presentation.writers import latex

_FIGURE_FORMATS = ("svg", "png")


@dataclass(frozen=True, slots=True)
class ClassReports:
    """The path of each report that was written, and the error of each run that has no report."""

    files: list[Path]
    reports: dict[str, Path]  # by source
    errors: dict[str, InputError]  # by source
    warnings: list[ClassWarning]


@dataclass(frozen=True, slots=True)
class ClassOverview:
    """The path of a class report, and the issues that it lists."""

    path: Path
    files: list[Path]
    doubts: dict[str, list[str]]  # by source: the issues of each run that needs review
    errors: dict[str, InputError]  # by source


@guard_outputs("output", "save_recipe")
def report(
    runs: FilePath | Iterable[FilePath] | Result | Study,
    output: FilePath,
    *,
    lang: str = "en",
    author: str | None = None,
    group: str | None = None,
    title: str | None = None,
    date: str | datetime.date | None = None,
    uncertainty: UncertaintyKind = "gum",
    discussion: FilePath | None = None,
    figures: FilePath | None = None,
    title_page: TitleSource = None,
    discussion_text: str | None = None,
    pictures: Mapping[str, bytes] | None = None,
    **options: Unpack[Options],
) -> Path:
    """Write the lab report of a run, or of several as one study, and return its path.

    `output` ends in .pdf, .html, .docx, .tex, or .zip for LaTeX with its figures. `title_page` is a TOML file or a dict
    with institution, department, course, supervisor, city and year. `discussion` is a text or Markdown file.
    Alternatively, `discussion_text` is Markdown, with its `pictures` by name. `figures` is a directory for the figures
    as SVG and PNG. Invalid input raises InputError, and leaves an existing report unchanged.
    """
    _check_report_options(Path(output), lang, uncertainty)
    title_fields = load_title_fields(title_page, title=title, author=author, group=group, date=date)
    discussion_blocks = load_discussion(discussion, discussion_text, pictures)
    if not isinstance(runs, Result | Study):
        files = find_run_files(runs)
        runs = analyze_files(files, build_overrides(files, **options))
    elif any(value for name, value in options.items() if name != "force"):
        raise TypeError("a Result or a Study is already reduced; give the options to reduce or compare")
    context = ReportContext(runs, lang, uncertainty)
    for source in context.short_file_names:
        register_input(Path(source))
    return write_document(partial(build_report, context, title_fields, discussion_blocks), Path(output), figures)


@guard_outputs("output", "save_recipe")
def report_class(
    runs: FilePath | Iterable[FilePath],
    output: FilePath,
    *,
    lang: str = "en",
    title_page: TitleSource = None,
    uncertainty: UncertaintyKind = "gum",
    figures: FilePath | None = None,
    cores: int | None = 1,
    progress: ProgressWrapper | None = None,
    **options: Unpack[Options],
) -> ClassOverview:
    """Write one report on the files and directories `runs` for a teacher, with a section per experiment.

    The arguments are those of `report` and `reduce_each`. The report lists the files that cannot be read.
    """
    _check_report_options(Path(output), lang, uncertainty)
    title_fields = load_title_fields(title_page)
    paths = to_paths(runs)
    files = find_run_files(paths)
    job = partial(_summarize_file, build_overrides(files, **options), uncertainty)
    summaries, errors = run_batch(job, files, cores, progress)
    class_report = ClassReport(summaries, errors, check_unsupported_files(paths), lang)
    path = write_document(partial(class_report.build_document, title_fields), Path(output), figures)
    return ClassOverview(path, files, class_report.issues_by_source, errors)


@guard_outputs("save_recipe")
def report_each(
    runs: FilePath | Iterable[FilePath],
    output: FilePath,
    *,
    lang: str = "en",
    author: str | None = None,
    group: str | None = None,
    title: str | None = None,
    date: str | datetime.date | None = None,
    uncertainty: UncertaintyKind = "gum",
    discussion: FilePath | None = None,
    figures: FilePath | None = None,
    on_written: Callable[[Path], None] | None = None,
    title_page: TitleSource = None,
    **options: Unpack[Options],
) -> ClassReports:
    """Write one report per session and sheet in the files and directories `runs`. See `report` for the arguments.

    `output` is a directory for PDFs, or a name such as lab2.docx, to which each run's name is appended. `figures` gets
    one subdirectory per run. `on_written` is called with each report's path as soon as it is written.
    """
    paths = to_paths(runs)
    pattern = Path(output)
    files = list(dict.fromkeys(find_report_inputs(paths, discussion)))
    names = dict(zip(files, build_unique_names(files), strict=True))
    if pattern.suffix.lower() in WRITER_MODULES:
        report_paths = {file: pattern.with_stem(f"{pattern.stem}-{name}") for file, name in names.items()}
    else:
        report_paths = {file: pattern / f"{name}.pdf" for file, name in names.items()}
    reserve_outputs(report_paths.values())
    # Validate the shared arguments first, so that an error in them is raised once.
    overrides = build_overrides(files, **options)
    first_path = report_paths[files[0]]
    _check_report_options(first_path, lang, uncertainty)
    title_fields = load_title_fields(title_page, title=title, author=author, group=group, date=date)
    discussion_blocks = load_discussion(discussion, None, None)
    with convert_os_errors(first_path.parent):
        first_path.parent.mkdir(parents=True, exist_ok=True)

    def write_report(file: Path) -> tuple[str, list[Diagnostic]]:
        result = reduce_file(file, overrides)
        build_document = partial(
            build_report, ReportContext(result, lang, uncertainty), title_fields, discussion_blocks
        )
        write_document(build_document, report_paths[file], figures and Path(figures, names[file]))
        if on_written:
            on_written(report_paths[file])
        return str(file), result.warnings

    warnings, errors = run_batch(write_report, files, progress=partial(track_items, description="Writing reports"))
    reports = {source: report_paths[Path(source)] for source, _ in warnings}
    return ClassReports(files, reports, errors, merge_warnings(dict(warnings), paths))


def analyze_files(files: list[Path], overrides: Overrides) -> Result | Study:
    if len(files) == 1:
        return reduce_file(files[0], overrides)
    return compare_runs([load_run(file, overrides) for file in files])


@track_task("Writing the report")
def write_document(
    build_document: Callable[[Sequence[str]], Document], path: Path, figure_directory: FilePath | None
) -> Path:
    """Write a document to `path`. `build_document` takes the image formats in which to render the figures."""
    writer = get_writer(path)
    with write_output(path) as temporary_path:
        temporary_path.touch()  # reports a missing directory before the slow rendering
        document = build_document(_FIGURE_FORMATS if figure_directory else [writer.IMAGE_FORMAT])
        side_files: dict[Path, bytes] = {}
        if path.suffix.lower() == ".tex":
            directory = path.with_name(re.sub(r"[^\w-]", "-", path.stem) + "-figures")  # a name that TeX accepts
            temporary_path.write_bytes(latex.render(document, directory.name))
            side_files = {directory / name: data for name, data in latex.build_figure_files(document).items()}
        else:
            temporary_path.write_bytes(writer.render(document))
        for block in document.blocks:
            if figure_directory and isinstance(block, Picture) and block.name:
                images = block.images.items()
                side_files |= {Path(figure_directory, f"{block.name}.{suffix}"): data for suffix, data in images}
        _write_side_files(side_files)
    return path


def find_report_inputs(runs: Iterable[Path], discussion: FilePath | None) -> list[Path]:
    """Find the run files, excluding a `discussion` file that lies in the same directory."""
    files = [file for file in find_run_files(runs) if not discussion or file.resolve() != Path(discussion).resolve()]
    if not files:
        raise InputError("no-runs", "there is no run beside the discussion.", "Name a session, a sheet or a folder.")
    return files


def build_unique_names(files: Sequence[Path]) -> list[str]:
    """Name each file by its stem. Disambiguate equal stems by directory, then by suffix, then by a number."""
    directories_by_stem = defaultdict(list)  # case-insensitive, as on Windows
    for file in files:
        directories_by_stem[file.stem.casefold()].append(file.parent.resolve())
    names: dict[str, str] = {}
    for file in files:
        directory = file.parent.resolve()
        directories = directories_by_stem[file.stem.casefold()]
        prefix = directory.name if len(set(directories)) > 1 else ""
        suffix = file.suffix[1:] if directories.count(directory) > 1 else ""
        name = base_name = "-".join(filter(None, [prefix, file.stem, suffix]))
        number = 1
        while name.casefold() in names:
            number += 1
            name = f"{base_name}-{number}"
        names[name.casefold()] = name
    return list(names.values())


def _summarize_file(overrides: Overrides, uncertainty: UncertaintyKind, file: Path) -> RunSummary:
    return summarize_run(reduce_file(file, overrides), uncertainty)


def _check_report_options(output_path: Path, lang: str, uncertainty: str) -> None:
    get_writer(output_path)
    for name, value, choices in (("lang", lang, LANGUAGES), ("uncertainty", uncertainty, ("gum", "limit"))):
        if value not in choices:
            remedy = format_name_suggestion(str(value), choices)
            raise InputError(
                "unknown-choice", 'labrig does not know "{value}".', remedy, Location(details=(name,)), value=value
            )


def _write_side_files(files: Mapping[Path, bytes]) -> None:
    """Check all paths first, so that one rejected path leaves the others unchanged."""
    reserve_outputs(files)
    for path, data in files.items():
        with convert_os_errors(path.parent):
            path.parent.mkdir(parents=True, exist_ok=True)
        with write_output(path) as temporary_path:
            temporary_path.write_bytes(data)


type TitleSource = FilePath | Mapping[str, object] | None  # a TOML file, or its keys

_MAX_DISCUSSION_BYTES = 1_000_000
_MARKDOWN_SUFFIXES = (".md", ".markdown")
_DOCUMENT_SIGNATURES = (b"PK\x03\x04", b"%PDF", b"{\\rtf", b"\xd0\xcf\x11\xe0")
_TITLE_PAGE_LOCATION = Location(details=(Identifier("title_page", Message("Title page")),))
_DISCUSSION_LOCATION = Location(details=(Identifier("discussion_text", Message("Discussion")),))
_NOT_TEXT_CAUSE = Message("the discussion must be a plain text file of at most 1 MB.")


def load_title_fields(source: TitleSource, **overrides: object) -> TitleFields:
    """Load the fields of `source`. Non-empty `overrides` take precedence."""
    source_values = source if isinstance(source, Mapping) else {}
    location = _TITLE_PAGE_LOCATION
    if source and not isinstance(source, Mapping):
        source_values = read_toml(Path(source))
        location = Location(str(source))
    values = {key: value for key, value in (*source_values.items(), *overrides.items()) if value}
    # Strings bypass pydantic, which would parse "2024" as a date and reject a lone surrogate.
    texts = {key: value for key, value in values.items() if isinstance(value, str)}
    with add_error_location(location):
        title_fields = validate_table(TitleFields, values | dict.fromkeys(texts, "")).model_copy(update=texts)
        title_fields.check_lengths()
    return title_fields


def load_discussion(file: FilePath | None, text: str | None, pictures: Mapping[str, bytes] | None) -> list[Block]:
    """Parse the discussion in `file`, or the Markdown `text` with its `pictures` by name."""
    if file and text:
        raise TypeError("give either discussion or discussion_text")
    if file:
        path = Path(file)
        with add_error_location(Location(str(path))):
            if path.suffix.lower() in _MARKDOWN_SUFFIXES:
                return parse_markdown(_read_discussion_file(path), partial(_read_adjacent_picture, path))
            return parse_plain_text(_read_discussion_file(path))
    if not text:
        return []
    with add_error_location(_DISCUSSION_LOCATION):
        if len(text.encode(errors="replace")) > _MAX_DISCUSSION_BYTES:
            raise InputError("invalid-discussion", _NOT_TEXT_CAUSE, "Shorten it.")
        return parse_markdown(text, partial(_get_supplied_picture, pictures or {}))


def _read_discussion_file(path: Path) -> str:
    data = _read_input_file(path, _MAX_DISCUSSION_BYTES)
    remedy = Message("Save it as plain text in UTF-8, or write the report as .docx and type the discussion there.")
    error = InputError("invalid-discussion", _NOT_TEXT_CAUSE, remedy)
    if len(data) > _MAX_DISCUSSION_BYTES or data.startswith(_DOCUMENT_SIGNATURES):
        raise error
    try:
        return decode_sheet(data)
    except InputError:
        raise error from None


def _get_supplied_picture(pictures: Mapping[str, bytes], name: str) -> bytes:
    if name not in pictures:
        raise InputError("picture-not-found", "no picture of this name was given.", "Add it, or correct its name.")
    return pictures[name]


def _read_adjacent_picture(discussion_path: Path, name: str) -> bytes:
    """Read a picture from the discussion's directory tree. A discussion must not embed any other file."""
    directory = discussion_path.parent.resolve()
    relative_path = PurePosixPath(name.replace("\\", "/"))
    # Check the name before resolving it: on Windows, resolving a UNC path contacts the network.
    is_relative = not (relative_path.is_absolute() or ":" in name or "\0" in name)
    path = Path(os.path.realpath(directory / relative_path)) if is_relative else None
    if not path or not path.is_relative_to(directory):
        raise InputError(
            "picture-outside-directory",
            "a picture must lie in the folder of the discussion, or in a folder inside it.",
            "Copy it there, and write only its name: ![caption](photo.jpg).",
        )
    if not path.is_file():
        raise InputError("picture-not-found", "there is no such file or folder.", "Add it, or correct its name.")
    return _read_input_file(path, MAX_IMAGE_BYTES)


def _read_input_file(path: Path, max_bytes: int) -> bytes:
    """Read one byte more than `max_bytes` at most, so that the caller can detect an oversized file."""
    register_input(path)
    with convert_os_errors(path), path.open("rb") as file:
        return read_limited_bytes(file, max_bytes + 1)
