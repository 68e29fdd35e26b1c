"""Resolution of a request's recipe, and downloads. The page uses names, never paths."""

import re
import threading
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import quote

from starlette.responses import Response

from labrig.api.loading import is_session
from labrig.core.diagnostics import InputError, convert_os_errors
from labrig.importers.files.opening import open_file
from labrig.importers.grid import CellGrid
from labrig.importers.matched_table import ImportContext
from labrig.importers.reading import find_protocol_row
from labrig.importers.recipe import Recipe
from labrig.web.workspace import Library, Workspace, get_file_fingerprint

render_lock = threading.Lock()  # matplotlib is not thread-safe


def resolve_recipe(library: Library, path: Path, recipe: Recipe) -> Recipe | None:
    """Return `recipe` with paths for its names, or None if `path` is a session.

    The result always has a protocol. Otherwise the importer would open any file that the sheet names as its protocol.
    """
    if is_session(path):
        return None
    protocol_name = resolve_protocol_name(library, path, recipe)
    if not protocol_name:
        raise InputError("missing-protocol", "Choose the experiment that this sheet belongs to.")
    return resolve_recipe_paths(library, recipe.model_copy(update={"protocol": protocol_name}))


def resolve_protocol_name(library: Library, path: Path, recipe: Recipe) -> str | None:
    """Return the recipe's protocol, or else the one that the sheet names, if `library` has it."""
    if recipe.protocol:
        return recipe.protocol
    protocol_row = find_protocol_row(load_cell_grids(path, ImportContext(recipe, None), recipe.sheet))
    declared_name = protocol_row.value if protocol_row else ""
    candidates = (declared_name, f"{declared_name}.toml", "-".join(declared_name.lower().replace("_", " ").split()))
    return next((name for name in candidates if name in library.protocols), None)


def resolve_recipe_paths(library: Library, recipe: Recipe) -> Recipe:
    """Replace the names in `recipe` by paths. Raise InputError for a name that is not in `library`."""
    paths: dict[str, Any] = {"instruments": {}}
    if recipe.protocol and library.get_protocol(recipe.protocol):
        paths["protocol"] = str(library.sources[recipe.protocol])
    if recipe.rig and library.get_rig(recipe.rig):
        paths["rig"] = str(library.sources[recipe.rig])
    for quantity, reference in recipe.instruments.items():
        driver, channel_suffix = _split_channel_suffix(reference)
        library.get_driver(driver)
        paths["instruments"][quantity] = f"{library.sources.get(driver, driver)}{channel_suffix}"
    return recipe.model_copy(update=paths)


def serialize_recipe(library: Library, recipe: Recipe) -> dict[str, Any]:
    """Convert a saved recipe to JSON with names for its paths. A path outside `library` stays, and fails on use."""
    names = {path.resolve(): name for name, path in library.sources.items()}

    def to_library_name(reference: str) -> str:
        file, channel_suffix = _split_channel_suffix(reference)
        return (names.get(Path(file).resolve()) or names.get(Path(f"{file}.toml").resolve(), file)) + channel_suffix

    data = recipe.model_dump(mode="json", exclude_defaults=True)
    data |= {key: to_library_name(data[key]) for key in ("protocol", "rig") if key in data}
    return data | {"instruments": {name: to_library_name(driver) for name, driver in recipe.instruments.items()}}


def load_cell_grids(path: Path, context: ImportContext, worksheet: str | None = None) -> list[CellGrid]:
    """Load the cells as the importer does. How a text file is split depends on the vocabulary and the recipe."""
    arguments = (context.vocabulary, worksheet, context.recipe.encoding, context.column_map.min_width)
    return _load_cell_grids_cached(get_file_fingerprint(path), path, *arguments)


def render_attachment(workspace: Workspace, name: str, write: Callable[[Path], object]) -> Response:
    """Call `write` with a temporary path, and send that file as `name`."""
    with render_lock, convert_os_errors(workspace.root), create_temporary_directory(workspace) as directory:
        path = Path(directory, f"download{Path(name).suffix}")
        write(path)
        return build_attachment_response(name, path.read_bytes())


def create_temporary_directory(workspace: Workspace) -> TemporaryDirectory[str]:
    """Create a hidden directory. Cleanup errors are ignored: on Windows a virus scanner may hold a new file."""
    return TemporaryDirectory(dir=workspace.root, prefix=".", ignore_cleanup_errors=True)


def build_attachment_response(name: str, data: bytes) -> Response:
    headers = {"Content-Disposition": f"attachment; filename*=UTF-8''{quote(name)}"}
    return Response(data, headers=headers, media_type="application/octet-stream")


def _split_channel_suffix(reference: str) -> tuple[str, str]:
    """Split "DRIVER:CHANNEL" into "DRIVER" and ":CHANNEL"."""
    driver = re.sub(r":\w+$", "", reference)
    return driver, reference.removeprefix(driver)


@lru_cache(maxsize=3)
def _load_cell_grids_cached(_fingerprint: object, *arguments: Any) -> list[CellGrid]:
    return open_file(*arguments).grids
