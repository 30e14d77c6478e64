"""MuJoCo's physics, with one rollout in each SIMD lane. `cbo_envs` offers it as the backends `simd` and `simd32`."""

from cbo_sim.engine import MAX_ROWS, STATE_FIELDS, VARIABLE_FIELDS, Engine, Feedback, Outcome, Score
from cbo_sim.formulas import Formula
from cbo_sim.kernel import precompile
from cbo_sim.memory.constraints import SLOTS, SPIN_SLOTS
from cbo_sim.memory.world import DIVERGED, OUT_OF_SLOTS, SOUND, UNCONVERGED
from cbo_sim.model.allow_list import COMMON_FIELDS, UnsupportedError, is_disabled, only_c_runs
from cbo_sim.model.fields import element_name, name_first, unknown_fields, unknown_values, values_of
from cbo_sim.model.versions import unknown_release
from cbo_sim.recording import Recording
from cbo_sim.runner import Runner

__all__ = [
    "COMMON_FIELDS",
    "DIVERGED",
    "MAX_ROWS",
    "OUT_OF_SLOTS",
    "SLOTS",
    "SOUND",
    "SPIN_SLOTS",
    "STATE_FIELDS",
    "UNCONVERGED",
    "VARIABLE_FIELDS",
    "Engine",
    "Feedback",
    "Formula",
    "Outcome",
    "Recording",
    "Runner",
    "Score",
    "UnsupportedError",
    "element_name",
    "is_disabled",
    "name_first",
    "only_c_runs",
    "precompile",
    "unknown_fields",
    "unknown_release",
    "unknown_values",
    "values_of",
]
