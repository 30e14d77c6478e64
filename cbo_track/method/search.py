"""The tracking task on quick physics, and its search by `cbo_plan.plan`, which finds the contacts."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import mujoco
import numpy as np

import cbo_envs
import cbo_plan
from cbo_envs.backends.selection import quickest_backend
from cbo_envs.closed_loop.guided import on_the_side_of
from cbo_envs.closed_loop.reference import open_loop
from cbo_envs.core.mujoco_task import as_mujoco
from cbo_envs.models.quick_models import quick_model
from cbo_plan.feedback.fitting import ModelFitter, coordinate_weights
from cbo_plan.feedback.ilqr import Run
from cbo_plan.strategies.window import larger_on
from cbo_track.method import weights
from cbo_track.method.target import Target
from cbo_track.robots.robot import RATE, Robot

COMMANDS_A_KNOT = 5
# Longer physics steps soften the contacts, and the search then finds motions that fall on the model as given.
MOST_STEPS_A_COMMAND = 5
MARKERS = 9  # bodies that stand for all
FINAL_SECONDS = 0.1
WINDOW = 0.85
HIP_HEIGHT = 0.5  # in sizes of the robot
MEMBERS_PER_UNKNOWN = 3


def tracking_problem(target: Target, start: dict[str, np.ndarray], backend: str = "auto") -> cbo_envs.Problem:
    robot, knots = target.robot, math.ceil(target.commands / COMMANDS_A_KNOT)
    task, markers = _task(
        robot, knots, tuple(weights.on_positions(target)), tuple(weights.on_velocities(target))
    )
    rows = np.hstack(
        [target.qpos, target.qvel, robot.places(target.qpos)[:, markers].reshape(len(target.qpos), -1)]
    )
    state = {"qpos": on_the_side_of(robot.model, start["qpos"], target.qpos[0]), "qvel": start["qvel"]}
    return cbo_envs.make_problem(task, backend=backend).starting_at(state).with_reference(rows)


def quick_fitter(problem: cbo_envs.Problem, seed: int) -> ModelFitter:
    task = as_mujoco(problem.task)
    return ModelFitter(
        task, problem.start, np.ones(task.nu), np.random.default_rng(seed), 1.0, MEMBERS_PER_UNKNOWN
    )


def search(problem: cbo_envs.Problem, target: Target, rollouts: int, seed: int) -> tuple[Run, int]:
    """The motion on the quick model with its mean commands, and the rollouts that were spent."""
    task, commands = as_mujoco(problem.task), target.feedforward()
    x0 = commands[np.minimum(np.arange(task.num_knots) * COMMANDS_A_KNOT, target.commands)]
    x0 = x0.clip(*problem.bounds or (-np.inf, np.inf))
    rollouts *= larger_on(problem.backend)
    backend = quickest_backend(task, problem.backend)  # and no longer step
    found = cbo_plan.plan(
        problem,
        strategy="window",
        window=WINDOW,
        x0=x0,
        max_evals=rollouts,
        seed=seed,
        search_backend=backend,
    )
    run = Run.sampled(open_loop(task, problem.rollout(found.x)), task.steps_per_knot // COMMANDS_A_KNOT)
    return run.first(target.commands), found.evaluations


@functools.lru_cache(maxsize=4)
def _task(
    robot: Robot, knots: int, on_positions: tuple[float, ...], on_velocities: tuple[float, ...]
) -> tuple[cbo_envs.MujocoTask, np.ndarray]:
    """Clips of one length share it, and so its compiled costs."""
    model = quick_model(robot.model, timestep=1 / RATE / min(robot.hold, MOST_STEPS_A_COMMAND))
    on_qpos, on_qvel = coordinate_weights(model, np.array(on_positions)), np.array(on_velocities)
    markers = _markers(robot)
    bodies = robot.bodies[markers]

    # A window is too short to see a slow fall through. The capture point shows at once where the base is going.
    fall_time = math.sqrt(HIP_HEIGHT * robot.size / 9.81)

    def errors(state: cbo_envs.MujocoState, control: Any = None) -> dict[str, Any]:
        qpos, qvel, places = jnp.split(state.reference, [model.nq, model.nq + model.nv])
        capture = (state.qpos - qpos)[robot.root[:2]] + fall_time * (state.qvel - qvel)[robot.root_dofs[:2]]
        return {
            "capture point": weights.CAPTURE_POINT * jnp.sum(capture**2),
            "bodies": weights.BODIES * jnp.sum((state.xpos[bodies].ravel() - places) ** 2) / len(bodies),
            "pose": jnp.sum(on_qpos * (state.qpos - qpos) ** 2),
            "velocity": jnp.sum(on_qvel * (state.qvel - qvel) ** 2),
        }

    task = cbo_envs.MujocoTask(
        model,
        name="tracking",
        horizon=knots * COMMANDS_A_KNOT / RATE,
        num_knots=knots,
        interpolation="linear",
        running_cost=errors,
        terminal_cost=lambda state: {name: FINAL_SECONDS * term for name, term in errors(state).items()},
        reference=np.zeros((1, model.nq + model.nv + 3 * len(bodies))),
        reference_dt=1 / RATE,
        sigma0=_spreads(robot) if robot.item_body is None else 1.0,  # arms that carry need as much as legs
        bounds=robot.command_limits,
    )
    return task, markers


def _markers(robot: Robot) -> np.ndarray:
    """Among the robot's bodies: the base, and then each time the one that is farthest from all so far."""
    (places,), chosen = robot.places(robot.model.qpos0[None]), [0]
    for _ in range(min(MARKERS, len(places)) - 1):
        chosen.append(int(np.linalg.norm(places[:, None] - places[chosen], axis=2).min(axis=1).argmax()))
    return np.array(chosen)


def _spreads(robot: Robot) -> np.ndarray:
    """Wide for the limbs that it stands on, and narrow for the others."""
    model = robot.model
    on_joints = model.actuator_trntype == mujoco.mjtTrn.mjTRN_JOINT.value
    return np.where(
        on_joints & np.isin(model.actuator_trnid[:, 0], robot.joint_ids[robot.leg_joints]), 1.0, 0.4
    )
