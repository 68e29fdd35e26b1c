"""Locations of the data files that ship with labrig."""

from functools import cache
from pathlib import Path

PACKAGE_DIRECTORY = Path(__file__).parents[1]


@cache
def get_data_directory(name: str) -> Path:
    """Return the directory drivers, protocols or sample_runs: in the installed package, or beside it in a checkout."""
    return PACKAGE_DIRECTORY / name if (PACKAGE_DIRECTORY / name).is_dir() else PACKAGE_DIRECTORY.parent / name
