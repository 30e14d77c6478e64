"""Tasks and optimizers together: single runs, studies, reports and receding-horizon control."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cbo_bench.mpc import Controller, run_episode
    from cbo_bench.plans import read_plan
    from cbo_bench.report.page import rebuild_report
    from cbo_bench.solving import solve
    from cbo_bench.studies.results import load_results
    from cbo_bench.studies.runner import compare
    from cbo_bench.studies.schema import Study

__all__ = [
    "Controller",
    "Study",
    "compare",
    "load_results",
    "read_plan",
    "rebuild_report",
    "run_episode",
    "solve",
]

_MODULES = {
    "Controller": "mpc",
    "Study": "studies.schema",
    "compare": "studies.runner",
    "load_results": "studies.results",
    "read_plan": "plans",
    "rebuild_report": "report.page",
    "run_episode": "mpc",
    "solve": "solving",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `cbo --help` does not wait for JAX."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
