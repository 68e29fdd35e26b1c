"""Record the demonstration's sessions from the simulated rig: air friction, and a study of grids."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from labrig.api.engine import open_session
from labrig.core.diagnostics import convert_os_errors
from labrig.core.output_guard import check_replaceable, save_checksum
from labrig.core.progress import track_task
from labrig.core.resources import get_data_directory
from labrig.protocol.rig import Rig, load_rig
from labrig.recording.commands import Answer, Capture
from labrig.recording.session import RecordingSession

_SAMPLE_PERIOD_SECONDS = 0.001
_AIR_POINT_COUNT = 3
_GRID_ANSWERS: dict[str, list[dict[str, str]]] = {  # the points of each grid; the simulated rig varies the head
    "constant-head": [{}] * 3,
    "drain-down": [{"marks": "50 40 30"}, {"marks": "90 80 70 60"}],
    "local-loss": [{}] * 3,
}


@dataclass(frozen=True, slots=True)
class DemoSessions:
    air: Path
    air_rig: Path
    grid_study: Path  # a directory with one session for each method


def record_demo(output_directory: Path, *, force: bool = False) -> DemoSessions:
    """Record the sessions in `output_directory`, replacing earlier ones if they are unmodified or `force` is set."""
    air_rig = get_data_directory("sample_runs") / "air-rig.toml"
    sessions = DemoSessions(
        output_directory / "air-friction-synthetic.jsonl",
        output_directory / air_rig.name,
        output_directory / "grid-study-synthetic",
    )
    grid_paths = {protocol: sessions.grid_study / f"{protocol}.jsonl" for protocol in _GRID_ANSWERS}
    for path in (sessions.air, *grid_paths.values()):
        check_replaceable(path, force=force)
    with convert_os_errors(output_directory):
        sessions.grid_study.mkdir(parents=True, exist_ok=True)
        if not sessions.air_rig.exists():  # an existing one may have been edited
            sessions.air_rig.write_bytes(air_rig.read_bytes())
    with track_task("Recording air friction"):
        # The plan for this rig advises reading dp over the whole length.
        _record_session(sessions.air, "air-friction", load_rig(air_rig), [{}] * _AIR_POINT_COUNT, preferred_field="dp")
    rig = load_rig(air_rig.with_name("rig.toml"))
    grids = [f"{grid.holes}x{grid.hole_diameter.removesuffix(' mm')}" for grid in rig.grids]
    for protocol, path in grid_paths.items():
        specimens = grids if protocol == "local-loss" else ["bare", *grids]
        points = [
            {"grid": grid, "fitting": grid} | answers for grid in specimens for answers in _GRID_ANSWERS[protocol]
        ]
        with track_task(f"Recording {len(grids)} grids: {protocol}"):
            _record_session(path, protocol, rig, points)
    return sessions


def _record_session(
    path: Path, protocol: str, rig: Rig, points: Sequence[dict[str, str]], preferred_field: str = ""
) -> None:
    if path.exists():
        open_session(path, protocol, guided=False, simulate=True).close()  # rejects a real session, or one in use
        with convert_os_errors(path):
            path.unlink()
    try:
        with open_session(path, protocol, rig, simulate=True, period=_SAMPLE_PERIOD_SECONDS) as session:
            for answers in points:
                _record_point(session, answers, preferred_field)
    finally:
        save_checksum(path)


def _record_point(session: RecordingSession, answers: dict[str, str], preferred_field: str) -> None:
    """Accept every default that is not in `answers`, and select the alternative with `preferred_field`."""
    while True:
        prompt = session.get_prompt()
        preferred = (field for fields in prompt.alternatives for field in fields if field.name == preferred_field)
        field = next(preferred, prompt.pending_fields[0])
        answer = Answer({field.name: answers.get(field.name, field.default)}, confirmed=True)
        if session.execute(Capture([field.name]) if field.meter else answer).raise_for_errors().point_numbers:
            return
