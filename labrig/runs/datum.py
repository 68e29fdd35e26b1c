"""The datum of a run's heads: the head reading at the outlet."""

import numpy as np

from labrig.core.diagnostics import NO_LOCATION, InputError, Location
from labrig.core.fixes import SetValue
from labrig.core.messages import Message
from labrig.runs.run import Run

DATUM = "head_datum"


def is_datum_stated(run: Run, row_index: int) -> bool:
    """Return whether the row has a head_datum, or a zero reading of the head."""
    head = run.columns.get("head")
    columns = (run.columns.get(DATUM), head.zero if head else None)
    return any(column is not None and not np.isnan(column.values[row_index]) for column in columns)


def create_missing_datum_error(run: Run, cause: Message, location: Location = NO_LOCATION) -> InputError:
    """Create the error for a missing datum. A session whose protocol has no head_datum needs a zero reading."""
    if not run.protocol.has_reading(DATUM):
        return InputError(
            "missing-datum",
            cause,
            "Amend the session with a zero reading of the head at the outlet, even if it is 0.",
            location,
        )
    return InputError(
        "missing-datum",
        cause,
        "Measure what the head reads at the centre of the outlet, and give it as the {name}. Give 0 cm if the heads "
        "already count from there.",
        location,
        [SetValue(DATUM, unit="cm")],
        name=run.protocol.get_identifier(DATUM),
    )
