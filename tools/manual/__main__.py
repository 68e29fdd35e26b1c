"""`python -m tools.manual [PAGE...]` regenerates the tables and the example output of the given pages, or of all."""

import sys
import tempfile
from pathlib import Path

from tools.manual import PAGES, examples, tables

if __name__ == "__main__":
    for page in map(Path, sys.argv[1:] or PAGES):
        old_text = page.read_text("utf-8")
        new_text = tables.regenerate_page(old_text)
        if examples.shows_output(new_text):
            with tempfile.TemporaryDirectory() as working_directory:
                new_text = examples.regenerate_page(new_text, Path(working_directory))
        if new_text != old_text:
            page.write_text(new_text, "utf-8", newline="\n")
            print(f"Renewed {page}")
