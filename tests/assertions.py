"""Assertions on diagnostics."""

from dataclasses import asdict
from pathlib import Path

import pytest

from labrig.core.diagnostics import InputError


def expect_error(code, location=None, *, suggestion=None, match=None, **parameters):
    """Return a reusable context manager that expects an InputError, and checks its first diagnostic.

    `code` is one code or a tuple of accepted codes. `location` has the expected fields of the Location, with `file` as
    a base name. `suggestion` is the name that the remedy proposes, and `parameters` are values in the message.
    `match` is for a detail that only the text holds.
    """
    codes = (code,) if isinstance(code, str) else code

    def check_error(error):
        diagnostic = error.diagnostics[0]
        actual_location = asdict(diagnostic.location) | {"file": Path(diagnostic.location.file).name}
        assert diagnostic.code in codes
        assert {name: actual_location[name] for name in location or {}} == (location or {})
        assert {name: diagnostic.parameters.get(name) for name in parameters} == parameters
        if suggestion is not None:
            assert ("name", suggestion) in list(diagnostic.remedy.iter_parameters())
        return True

    return pytest.raises(InputError, match=match, check=check_error)
