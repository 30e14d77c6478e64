"""Brings what an older checkpoint holds to the present format.

Format 2 adds the unit of violations and the median of restarts. It also holds all costs in float64, to which
`leaves.restored` widens those of format 1.
"""

import math
from typing import Any

FORMAT = 2


def upgraded(tree: dict[str, Any]) -> dict[str, Any]:
    if tree["format"] == 1:
        tree = {"violation_unit": 1.0, "shifted": None} | _with_medians(tree)
    return tree


def _with_medians(value: Any) -> Any:
    """The state of `Restarts` may lie inside those of stages and of their runs."""
    if isinstance(value, list):
        return [_with_medians(item) for item in value]
    if not isinstance(value, dict):
        return value
    added = {"median": math.inf} if value.keys() == {"counts", "best", "engine"} else {}
    return {key: _with_medians(item) for key, item in value.items()} | added
