"""Read sessions of earlier formats. No other module of this package depends on the format version.

Format 1 differs from format 2 in its embedded protocol, which the protocol package migrates, and in `copy_of` lines.
"""

import re

from labrig.core.diagnostics import InputError
from labrig.core.files import list_built_in_names, load_v1_names
from labrig.session.scan import JournalScan

SESSION_FORMAT_VERSION = 2
HEADER_PREFIX_LENGTH = 300  # the characters of the first line that hold the keys before "setup"


def migrate_scan(scan: JournalScan) -> None:
    """Convert `scan` to the current format, or raise InputError if its format is newer."""
    version = re.search(r'"format":\s*(\d{1,9})\b', scan.first_line[:HEADER_PREFIX_LENGTH])
    if version and int(version[1]) > SESSION_FORMAT_VERSION:
        raise InputError(
            "newer-format",
            "the session has format {found}, and this labrig reads {known}.",
            "Install a newer labrig. The file was not changed.",
            found=version[1],
            known=SESSION_FORMAT_VERSION,
        )
    # Release 2.0 repeated an amendment of a lap series once for each lap, so that release 1.0 could read it.
    scan.lines = [line for line in scan.lines if "copy_of" not in line]
    scan.lost = [entries for entries in scan.lost if "copy_of" not in entries.target]


def is_built_in_protocol(name: str, header_text: str) -> bool:
    """Test whether the damaged `header_text` holds the built-in protocol `name`, and not a lab's own of that name.

    A built-in protocol that was added after release 1.0 includes the part that has its name.
    """
    if name in load_v1_names()["protocols"]:
        return True
    return name in list_built_in_names("protocols") and bool(re.search(rf'"include":\s*\["{name}"\]', header_text))
