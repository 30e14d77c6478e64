"""The verdict on a policy's file: `evaluate` runs it on plain MuJoCo, without pushes and with them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

import cbo_envs
import cbo_plan
from cbo_plan.evaluation.trial import AFTER_SECONDS
from cbo_track.clips.clip import Clip
from cbo_track.learning.onnx_policy import OnnxPolicy
from cbo_track.method import nearness
from cbo_track.outputs.verdict import roughness
from cbo_track.robots import floor
from cbo_track.robots.robot import RATE, Robot

MUST_HOLD = 0.9  # of the plants without pushes
TILT = 0.8  # radians from the motion's


@dataclasses.dataclass(frozen=True, eq=False)
class PolicyVerdict:
    """
    Attributes:
        calm, pushed: the plants without pushes, and the same with them.
        joint_error: from the clip in radians, as a root mean square over the calm plants that hold. None if none does.
        roughness, slip: of the first calm plant, as for a tracked motion. The slip is in m/s.
        run, wanted: that plant's `qpos` at each command, and the motion's, moved to where the plant is.
    """

    robot: Robot
    calm: cbo_plan.Report
    pushed: cbo_plan.Report
    test: str
    joint_error: float | None
    roughness: float
    slip: float
    run: np.ndarray = dataclasses.field(repr=False)
    wanted: np.ndarray = dataclasses.field(repr=False)

    @property
    def success(self) -> bool:
        return self.calm.share >= MUST_HOLD

    @property
    def outcome(self) -> str:
        return "holds" if self.success else f"fails, as it holds on under {MUST_HOLD:.0%} of plants"

    def clip(self, name: str) -> Clip:
        return Clip(self.robot, self.wanted, RATE, name)

    def figures(self) -> dict[str, str]:
        """For people."""
        return {
            "Stays up": f"{self.calm.successes} of {self.calm.trials}",
            "With pushes": f"{self.pushed.successes} of {self.pushed.trials}",
            "Joints": "no plant holds" if self.joint_error is None else f"{self.joint_error:.3f} rad",
            "Roughness": f"{self.roughness:.2f}",
            "Foot slip": f"{100 * self.slip:.1f} cm/s",
        }

    def notes(self) -> list[str]:
        return [f"Without pushes, {self.calm}", f"With pushes, {self.pushed}"]

    def record(self) -> dict[str, Any]:
        return {
            "success": self.success,
            "outcome": self.outcome,
            "test": self.test,
            "figures": self.figures(),
            "executes": self.calm.share,
            "executes_with_pushes": self.pushed.share,
            "execution": str(self.calm),
            "execution_with_pushes": str(self.pushed),
            "joint_error": self.joint_error,
            "roughness": self.roughness,
            "slip": self.slip,
            "joints": self.calm.joints_as_data(),
        }

    def __str__(self) -> str:
        figures = ", ".join(f"{name.lower()} {text}" for name, text in self.figures().items())
        return "\n".join([f"{self.outcome}; {figures}.", self.test, *self.notes()])


def judge_policy(
    policy: OnnxPolicy,
    clip: tuple[np.ndarray, np.ndarray] | None = None,
    *,
    changes: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: bool = False,
) -> PolicyVerdict:
    """Errors are from the file's own motion, unless `clip` gives some of its frames, and another `qpos` for each.

    `changes` are to the fields of a robot's conditions with pushes, such as `samples` or `latency`.
    """
    robot, wanted = policy.robot, policy.qpos.copy()
    frames, poses = clip or (np.arange(len(wanted)), wanted)
    wanted = wanted[np.minimum(np.arange(max(len(wanted), frames[-1] + 1)), len(wanted) - 1)]
    wanted[frames] = poses
    problem = _problem(policy, wanted, frames)
    conditions = vars(cbo_envs.Randomization.of_a_robot(policy.model, pushes=True)) | dict(changes or {})
    calm, pushed = (
        cbo_plan.evaluate(problem, policy, plants, seed, progress=progress)
        for plants in (conditions | {"push": 0.0}, conditions)
    )
    squares = np.delete(calm.costs, [failure.plant for failure in calm.failures])
    run = calm.first_run["qpos"][:: robot.hold * calm.conditions.substeps]
    run = run[np.isfinite(run).all(axis=1)]
    wanted = wanted[np.minimum(np.arange(len(run)), len(wanted) - 1)]
    wanted[:, robot.root[:2]] = run[:, robot.root[:2]]
    test = (
        f"It must hold on {MUST_HOLD:.0%} of the plants without pushes. "
        f"Each run starts {'at rest in the default pose' if policy.starts_at_rest else 'in the motion'}, and ends "
        f"{f'{AFTER_SECONDS:g} s after' if policy.ends_at_rest else 'with'} the motion. It fails if "
        f"{policy.model.body(policy.anchor).name} is {100 * nearness.BASE * robot.size:.0f} cm too high or low, or "
        f"tilts by {TILT:g} rad more than it should. Drift does not count. All plants are simulated."
    )
    own = frames[frames < len(run)] if np.sum(frames < len(run)) > 2 else np.arange(len(run))
    return PolicyVerdict(
        robot,
        calm,
        pushed,
        test,
        float(np.sqrt(squares.mean())) if len(squares) else None,
        roughness(robot, run[own], wanted[own], RATE),
        floor.footing_of(robot, run, RATE).slip,
        run,
        wanted,
    )


def _problem(policy: OnnxPolicy, wanted: np.ndarray, frames: np.ndarray) -> cbo_envs.Problem:
    """Its cost is the joints' mean square error over `frames`."""
    robot, commands = policy.robot, len(wanted) - 1 + round(AFTER_SECONDS * RATE) * policy.ends_at_rest
    weights, rows = np.zeros(len(wanted)), np.minimum(np.arange(len(wanted)), len(policy.qpos) - 1)
    weights[frames[:-1]] = RATE / (len(frames) - 1)

    def cost(state: cbo_envs.MujocoState, control: Any) -> Any:
        return state.reference[0] * jnp.mean((state.qpos[robot.joints] - state.reference[5:]) ** 2)

    def constraints(state: cbo_envs.MujocoState, control: Any) -> dict[str, Any]:
        height, up = state.xpos[policy.anchor, 2], state.xmat[policy.anchor].reshape(3, 3)[2]
        return {
            "height": jnp.abs(height - state.reference[1]) - nearness.BASE * robot.size,
            "tilt": np.cos(TILT) - up @ state.reference[2:5],
        }

    columns = weights, policy.anchor_heights[rows], policy.anchor_turns[rows, 2], wanted[:, robot.joints]
    task = cbo_envs.MujocoTask(
        policy.model,
        name=policy.name,
        horizon=commands / RATE,
        num_knots=commands,
        running_cost=cost,
        success_cost=1e9,  # only the constraints decide
        constraints=constraints,
        qpos=policy.start["qpos"],
        qvel=policy.start["qvel"],
        x0=policy.start["ctrl"],
        bounds=None,
        reference=np.column_stack(columns),
        reference_dt=1 / RATE,
    )
    return cbo_envs.make_problem(task, backend="mujoco")
