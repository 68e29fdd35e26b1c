"""Record a session from Python."""

from pathlib import Path
from typing import Self
from warnings import warn

from labrig.api.engine import open_session
from labrig.protocol.rig import load_rig
from labrig.recording.commands import AddNote, AddPoint, Amend, Command, Exclude, Outcome, SetValues, SetZeros
from labrig.recording.session import RecordingSession
from labrig.recording.validation import check_plausibility


class Session:
    """A session that is open for recording. Whatever a method writes is on the disk when it returns.

    A value is text with its unit, as in "40 cm" or "25 ± 0.05 mm"; a number, if it has no dimension; a list, for a
    numbered family; or a result of `read`. An impossible value raises InputError, and an implausible one warns.
    """

    def __init__(self, session: RecordingSession) -> None:
        self._session = session

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def add(self, **values: object) -> int:
        """Record a point, and return its number."""
        return self._execute(AddPoint(values, confirmed=True)).point_numbers[0]

    def set(self, **values: object) -> None:
        """Set `values` for all following points."""
        self._execute(SetValues(values, confirmed=True))

    def zero(self, *names: str, **values: object) -> None:
        """Record zero readings, which are subtracted in all following points. `names` are read from their meters."""
        self._execute(SetZeros(self._read_meters(names, None, zero=True) | values, confirmed=True))

    def read(self, *names: str, samples: int | None = None) -> dict[str, object]:
        """Read a burst for each of `names` simultaneously. Nothing is saved until `add(**readings)`."""
        return self._read_meters(names, samples, zero=False)

    def log(self, name: str, seconds: float) -> int:
        """Record every sample of the quantity `name` for `seconds`, and return the sample count."""
        return self._session.meter_set.log_samples(self._session.parser.resolve_name(name), seconds)

    def amend(self, point: int | None = None, *, reason: str, **values: object) -> None:
        """Correct `values` of `point`, or without it, of the whole run. None removes a value."""
        self._execute(Amend(values, point, reason=reason, confirmed=True))

    def exclude(self, point: int, *, reason: str) -> None:
        """Exclude `point` from the results. It stays in the file."""
        self._execute(Exclude(point, reason=reason))

    def note(self, text: str, *, point: int | None = None) -> None:
        """Add `text` as a note on `point`, or on the run."""
        self._execute(AddNote(text, point))

    def close(self) -> None:
        self._session.close()

    def _execute(self, command: Command) -> Outcome:
        outcome = self._session.execute(command).raise_for_errors()
        for warning in outcome.warnings:
            warn(warning.message, stacklevel=3)
        return outcome

    def _read_meters(self, names: tuple[str, ...], sample_count: int | None, *, zero: bool) -> dict[str, object]:
        if not names:
            return {}
        quantities = list(map(self._session.parser.resolve_name, names))
        return {
            name: burst.result()
            for name, burst in self._session.meter_set.read_bursts(quantities, sample_count, zero=zero)
        }


def record(
    path: str | Path,
    protocol: str | Path | None = None,
    *,
    rig: str | Path | None = None,
    simulate: bool = False,
    **values: object,
) -> Session:
    """Create a session at `path`, or resume it. `values`, such as diameter="25 mm", apply to all following points.

    With `simulate`, `read` uses simulated meters, and the session is marked as synthetic.
    """
    session = open_session(
        Path(path), protocol, load_rig(rig) if rig else None, guided=False, simulate=simulate, values=values
    )
    for warning in check_plausibility(session.parser.parse(values), {}, session.header):
        warn(warning.message, stacklevel=2)
    return Session(session)
