"""Record, reduce and report hydraulics laboratory experiments."""

from labrig.version import __version__
lazy from labrig.api.analysis import compare, inspect, reduce, series
lazy from labrig.api.batch import ClassResults, reduce_each
lazy from labrig.api.calibration import save_to_rig
lazy from labrig.api.planning import plan
lazy from labrig.api.porous import solve_porous
lazy from labrig.api.recording import Session, record
lazy from labrig.api.reports import ClassOverview, ClassReports, report, report_class, report_each
lazy from labrig.core.diagnostics import InputError
lazy from labrig.planning.plan import Plan
lazy from labrig.porous.output import PorousResult
lazy from labrig.reduction.result import Result, Study

__all__ = [
    "ClassOverview",
    "ClassReports",
    "ClassResults",
    "InputError",
    "Plan",
    "PorousResult",
    "Result",
    "Session",
    "Study",
    "__version__",
    "compare",
    "inspect",
    "plan",
    "record",
    "reduce",
    "reduce_each",
    "report",
    "report_class",
    "report_each",
    "save_to_rig",
    "series",
    "solve_porous",
]
