"""What people run: the command line, single runs, studies, reports and tracked clips."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cbo_bench.comparing import compare
    from cbo_bench.report.page import rebuild_report
    from cbo_bench.runs.plans import read_plan
    from cbo_bench.runs.solving import solve
    from cbo_bench.studies.results import load_results
    from cbo_bench.studies.schema import Study

__all__ = ["Study", "compare", "load_results", "read_plan", "rebuild_report", "solve"]

_MODULES = {
    "Study": "cbo_bench.studies.schema",
    "compare": "cbo_bench.comparing",
    "load_results": "cbo_bench.studies.results",
    "read_plan": "cbo_bench.runs.plans",
    "rebuild_report": "cbo_bench.report.page",
    "solve": "cbo_bench.runs.solving",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `cbo --help` does not wait for JAX."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name]), name)
