"""A tracked motion on a robot: the gains for it, and what it does after its end."""

import functools

import jax.numpy as jnp
import numpy as np

import cbo_envs
import cbo_plan
from cbo_envs.closed_loop.plants import Plants
from cbo_envs.core.mujoco_task import as_mujoco
from cbo_envs.core.task import State
from cbo_plan.evaluation.falling import ends_at_rest
from cbo_plan.evaluation.trial import Trial
from cbo_plan.feedback import choosing, ilqr
from cbo_plan.feedback.balance import find_balance
from cbo_plan.feedback.fitting import ModelFitter
from cbo_plan.feedback.stabilizing import PLANTS, STREAM
from cbo_track.method import nearness
from cbo_track.method.target import Target
from cbo_track.robots.robot import RATE, Robot

SLOW = 0.5  # m/s. From a faster end, no balance is sought


def player_of(robot: Robot, start: State) -> ilqr.Player:
    return ilqr.Player(robot.model, start, robot.hold, robot.command_limits)


def choose_gains(
    target: Target, start: State, polished: ilqr.Improved, fitter: ModelFitter, seed: int
) -> np.ndarray:
    """For each command: those that do best under a robot's conditions."""
    robot, problem = target.robot, _problem(target, start)
    plants, motion = _plants(problem, seed), player_of(robot, start).at_every_step(polished.run)
    designs = choosing.design_gains(polished.models, fitter, plants, 1 / RATE)
    edges = robot.hold * np.arange(target.commands + 1)
    candidates = {name: choosing.with_gains(motion, gains, edges) for name, gains in designs.items()}
    return designs[choosing.race(candidates, [Trial(problem, plants, None)]).method]


def as_policy(
    target: Target, run: ilqr.Run, gains: np.ndarray, fitter: ModelFitter, seed: int
) -> cbo_plan.Policy:
    """Its problem fails a plant that leaves the clip. After a slow end it balances, if it can."""
    robot, problem = target.robot, _problem(target.part(0, len(gains)), run.state(0))
    motion = player_of(robot, run.state(0)).at_every_step(run)
    feedback, holds = choosing.with_gains(motion, gains, robot.hold * np.arange(len(gains) + 1)), False
    if ends_at_rest(robot.model, motion, SLOW):
        balance = find_balance(_plants(problem, seed), fitter, problem.start, motion, in_contact=True)
        feedback, holds = (feedback.then(balance.feedback), True) if balance.share else (feedback, False)
    return cbo_plan.Policy(
        problem, run.commands, feedback, "gains for a clip", RATE, holds_the_end=holds, seed=seed
    )


def _plants(problem: cbo_envs.Problem, seed: int) -> Plants:
    task = as_mujoco(problem.task)
    return Plants(task, cbo_envs.Randomization.of_a_robot(task.model, PLANTS), [seed, STREAM])


def _problem(target: Target, start: State) -> cbo_envs.Problem:
    robot = target.robot
    problem = cbo_envs.make_problem(_task(robot, target.commands, target.has_object), backend="mujoco")
    return problem.starting_at(start).with_reference(target.qpos[:, [*robot.root, *robot.item]])


@functools.lru_cache(maxsize=4)
def _task(robot: Robot, commands: int, has_object: bool) -> cbo_envs.MujocoTask:
    def constraints(state: cbo_envs.MujocoState, control: object) -> dict[str, object]:
        poses = state.qpos[np.concatenate([robot.root, robot.item])]
        misses = nearness.of_poses(robot, poses, state.reference, jnp, has_object=has_object)
        return {name: miss - 1 for name, miss in misses.items()}

    return cbo_envs.MujocoTask(
        robot.model,
        name="staying on the clip",
        horizon=commands / RATE,
        num_knots=commands,
        terminal_cost=lambda state: 0 * state.time,
        success_cost=1.0,
        constraints=constraints,
        reference=np.zeros((1, len(robot.root) + len(robot.item))),
        reference_dt=1 / RATE,
        bounds=robot.command_limits,
    )
