"""Tools for the manual: its generated tables, the output of its examples, and the MkDocs hook."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "NOTICES.md", *sorted((ROOT / "docs").rglob("*.md"))]
