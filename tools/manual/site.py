"""The MkDocs hook. The pages link to files by their repository paths, so that the links also work on a git host.

The hook adds the linked files outside docs/ to the site, with the README as its first page, and rewrites the links.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
EXTRA_FILE_GLOBS = [
    "README.md",
    "CHANGELOG.md",
    "CONTRIBUTING.md",
    "NOTICES.md",
    "LICENSE",
    "sample_runs/README.md",
    "protocols/*.svg",
]
LINK_PATTERN = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")


def on_files(files, config):
    for path in (path for pattern in EXTRA_FILE_GLOBS for path in sorted(ROOT.glob(pattern))):
        files.append(File.generated(config, _get_site_path(path), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, **_):
    source_directory, site_directory = Path(page.file.abs_src_path).parent, posixpath.dirname(page.file.src_uri) or "."
    return LINK_PATTERN.sub(
        lambda link: posixpath.relpath(_get_site_path(source_directory / link[0]), site_directory), markdown
    )


def _get_site_path(path):
    name = path.resolve().relative_to(ROOT.resolve()).as_posix()
    return {"README.md": "index.md", "LICENSE": "LICENSE.txt"}.get(name, name.removeprefix("docs/"))
