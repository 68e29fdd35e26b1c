"""Discovery of sessions and sheets in files and directories, and loading of each as a Run."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Unpack
lazy import zipfile
lazy import zlib

lazy import pandas as pd

from labrig.api.engine import reduce_run
from labrig.api.overrides import FilePath, Options, Overrides
from labrig.core.diagnostics import Diagnostic, InputError, Location, convert_os_errors
from labrig.core.fixes import Option, SetOption
from labrig.core.messages import Message
from labrig.core.output_guard import is_previous_output, register_input
from labrig.core.progress import track_items, track_task
from labrig.reduction.pipeline import add_monte_carlo
from labrig.reduction.result import Result
from labrig.runs.run import Run
lazy from labrig.importers.files.opening import Sheet
lazy from labrig.importers.reading import open_sheet, read_sheet
lazy from labrig.session.reader import read_session
lazy from labrig.session.sample_log import read_logs
lazy from labrig.timeseries.points import convert_logs_to_points

SESSION_SUFFIX = ".jsonl"
SHEET_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".data", ".lvm", ".md", ".tex", ".xlsx", ".xlsm", ".xls", ".ods")
RUN_SUFFIXES = (SESSION_SUFFIX, *SHEET_SUFFIXES)

_NUMERIC_ROW_PATTERN = re.compile(rb"\d[ $*}]{0,40}[|&][^|&\n\d]{0,40}\d")  # in a Markdown or LaTeX table
_MAX_SNIFFED_BYTES = 1_000_000
# Other formats that students submit. A .png, .svg or .html file is more likely labrig's own output.
_UNSUPPORTED_SUFFIXES = (
    ".numbers", ".xlsb", ".xltx", ".fods", ".gsheet", ".doc", ".docx", ".odt", ".pages", ".rtf", ".pdf",
    ".zip", ".rar", ".7z", ".jpg", ".jpeg", ".heic",
)  # fmt: skip


def to_paths(sources: FilePath | Iterable[FilePath]) -> list[Path]:
    return list(map(Path, [sources] if isinstance(sources, str | PathLike) else sources))


def find_run_files(sources: FilePath | Iterable[FilePath]) -> list[Path]:
    """Return `sources` with each directory replaced, recursively, by the sessions and sheets in it."""
    files = []
    for path in to_paths(sources):
        with convert_os_errors(path):
            matches = list(filter(_is_run_file, _find_visible_files(path, RUN_SUFFIXES))) if path.is_dir() else [path]
        if not matches:
            raise InputError(
                "no-runs",
                "this folder has no session or sheet.",
                "labrig reads files that end in {suffixes}.",
                Location(str(path)),
                suffixes=", ".join(RUN_SUFFIXES),
            )
        files += matches
    if not files:
        raise InputError("no-runs", "no run is given.", "Name a session, a sheet or a folder.")
    for file in files:
        register_input(file)
    return files


def check_unsupported_files(sources: Iterable[Path]) -> list[Diagnostic]:
    """Return one warning if the directories in `sources` contain submissions in unsupported formats."""
    files = [*_find_visible_files(path, _UNSUPPORTED_SUFFIXES) for path in sources if path.is_dir()]
    names = ", ".join(str(file) for file in files if not _is_generated_report(file))
    cause = Message("labrig cannot read these files, and leaves them out: {names}.", names=names)
    return [Diagnostic("unread-file", cause, Message("Save readings as .xlsx or .csv."))] if names else []


def load_runs(sources: FilePath | Iterable[FilePath], **options: Unpack[Options]) -> list[Run]:
    files = find_run_files(sources)
    overrides = build_overrides(files, **options)
    return [load_run(path, overrides) for path in track_items(files, description="Reading")]


def build_overrides(files: Sequence[Sheet], **options: Unpack[Options]) -> Overrides:
    """Load `options` for `files`, and save the recipe if requested, even if some of the files fail later.

    With several files, a column mapping applies to those that have the column. At least one must have it.
    """
    overrides = Overrides(**options)
    overrides.is_batch |= len(files) > 1
    unmatched_keys = list(overrides.explicit_recipe.columns) if overrides.is_batch else []
    protocol = overrides.protocol
    sheet = None
    is_for_one_file = len(files) == 1 and bool(overrides.recipe.rows or overrides.recipe.set)
    for file in files:
        if not unmatched_keys and ((protocol and not is_for_one_file) or not overrides.recipe_output_path):
            break
        with suppress(InputError):  # reported when the file is reduced
            if not (isinstance(file, Path) and is_session(file)):
                sheet = open_sheet(file, **overrides.sheet_reader_arguments)
                unmatched_keys = [key for key in unmatched_keys if key.strip() in sheet.unmatched_keys]
                protocol = protocol or sheet.context.protocol
    if unmatched_keys and sheet:
        raise InputError(
            "unknown-column",
            'none of the sheets has a column "{header}".',
            "Check its spelling.",
            Location(option=Option("column")),
            header=unmatched_keys[0],
        )
    overrides.write_recipe(protocol, sheet.file.sha256 if sheet and is_for_one_file else None)
    return overrides


def to_sheet_source(run: FilePath | pd.DataFrame) -> Sheet:
    """Return `run` as a Path or a DataFrame. Raise InputError for a directory."""
    if not isinstance(run, str | PathLike):
        if not hasattr(run, "itertuples"):
            raise TypeError(f"expected a path or a pandas DataFrame, not {type(run).__name__}")
        return run
    if Path(run).is_dir():
        raise InputError(
            "is-a-directory", "this is a folder.", "Reduce each file in it, or compare them.", Location(str(run))
        )
    return Path(run)


def reduce_file(source: Sheet, overrides: Overrides, monte_carlo: int | None = None) -> Result:
    """Load and reduce `source`. `monte_carlo` is a number of draws."""
    result = reduce_run(load_run(source, overrides))
    if monte_carlo is not None:
        add_monte_carlo(result, monte_carlo)
    return result


def load_run(source: Sheet, overrides: Overrides) -> Run:
    """Load a session or a sheet, and apply `overrides`. The file is never modified."""
    run = load_raw_run(source, overrides)
    if not run.logs:
        return run
    with track_task("Finding the points in the log"):
        return convert_logs_to_points(run, overrides.recipe)


@track_task("Reading")
def load_raw_run(source: Sheet, overrides: Overrides) -> Run:
    """Load as `load_run` does, but leave a logged series unconverted."""
    if isinstance(source, Path):
        register_input(source)
        if is_session(source):
            return overrides.apply_to_run(overrides.apply_session_protocol(_load_session_run(source, overrides)))
    overrides, warnings = overrides.adapt_to_sheet(source)
    run = read_sheet(source, **overrides.sheet_reader_arguments, among_others=overrides.is_batch)
    run.warnings += warnings
    return overrides.apply_to_run(run)


def is_session(path: Path) -> bool:
    """Identify a session by its suffix, or by its first byte if the suffix is unknown."""
    if path.suffix.lower() in RUN_SUFFIXES:
        return path.suffix.lower() == SESSION_SUFFIX
    with convert_os_errors(path), path.open("rb") as file:
        return file.read(4).removeprefix(b"\xef\xbb\xbf").startswith(b"{")


def _load_session_run(path: Path, overrides: Overrides) -> Run:
    """Load the session's points. Load its log instead if an option requests that, or if it only logged a level."""
    run = read_session(path)
    is_log_requested = overrides.recipe.asks_for_series
    if len(run) and not is_log_requested:
        return run
    logged_run = read_logs(path)
    if logged_run.logs and (is_log_requested or run.protocol.laps):
        return replace(logged_run, sha256=run.sha256)
    if logged_run.logs:
        cause = Message("This is a logged series.")
        remedy = Message("Each steady stretch of it can be a point.")
        run.warnings.append(Diagnostic("logged-series", cause, remedy, fixes=(SetOption("steady"),)))
    elif is_log_requested and not overrides.is_batch:
        raise InputError(
            "not-a-series", "the session has no log.", "Leave out the options for a logged series.", Location(str(path))
        )
    return run


def _find_visible_files(directory: Path, suffixes: tuple[str, ...]) -> list[Path]:
    with convert_os_errors(directory):
        return [
            path
            for path in sorted(directory.rglob("*"))
            if path.suffix.lower() in suffixes
            and not any(part.startswith((".", "~$", "__MACOSX")) for part in path.relative_to(directory).parts)
        ]


def _is_run_file(path: Path) -> bool:
    """Exclude labrig's own output, and Markdown or LaTeX files without a numeric table."""
    if not path.is_file() or is_previous_output(path):
        return False
    if path.suffix.lower() not in (".md", ".tex"):
        return True
    with path.open("rb") as file:
        content = file.read(_MAX_SNIFFED_BYTES).replace(b"\0", b"")
    return not content.startswith(b"% Written by labrig.") and bool(_NUMERIC_ROW_PATTERN.search(content))


def _is_generated_report(path: Path) -> bool:
    """Identify labrig's own reports: a PDF by its keywords, and a Word file by its footer."""
    with suppress(OSError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        if path.suffix.lower() == ".pdf":
            return b"<pdf:Keywords>labrig<" in path.read_bytes()
        if path.suffix.lower() == ".docx":
            with zipfile.ZipFile(path) as package, package.open("word/footer1.xml") as footer:
                return b">labrig " in footer.read(_MAX_SNIFFED_BYTES)
    return False
