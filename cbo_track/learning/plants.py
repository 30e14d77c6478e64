"""Many plants in SIMD lanes, under a robot's conditions: each has its own model, delay and pushes."""

import numpy as np

import cbo_envs
import cbo_sim
from cbo_envs.models import disturbances
from cbo_envs.models.quick_models import quick_model
from cbo_track.learning.reference import Reference
from cbo_track.robots.robot import RATE

MODELS, SETS = 256, 2  # that are drawn; and sets of them, one for each lane, that a batch has at a time
MOST_STEPS = 3  # of the physics in a command, when it is to be quick
PUSHES_A_SECOND = 1 / np.mean(disturbances.PUSH_SECONDS)


class Models:
    """The random models that several batches share. `traits` are their masses, frictions and centres, standardized."""

    def __init__(self, reference: Reference, rng: np.random.Generator, *, quick: bool) -> None:
        robot = reference.robot
        self.hold = min(robot.hold, MOST_STEPS if quick else 5)
        model = quick_model(robot.model, 1 / RATE / self.hold)
        if quick:  # a quarter of the solver's work, for a small part of a torque
            model.dof_frictionloss[:] = 0
        self.conditions = cbo_envs.Randomization.of_a_robot(model, pushes=True)
        self.engine, draw = cbo_sim.Engine(model, "float32"), self.conditions.drawer(model)
        changes, base = [draw(rng) for _ in range(MODELS)], robot.bodies[0]
        self.variants = [self.engine.variant(one) for one in changes]
        traits = [
            [one["body_subtreemass"][base], one["geom_friction"].sum(), *one["body_ipos"][base]]
            for one in changes
        ]
        self.traits = ((traits - np.mean(traits, axis=0)) / (np.std(traits, axis=0) + 1e-9)).astype(
            np.float32
        )


class LanePlants:
    """
    Attributes:
        state: `qpos`, `qvel` and the rest, with a row for each plant.
        poses: the places of the anchor and the feet, and the anchor's orientation, after the last step.
        traits, lateness: of each plant's model, and its delay as a share of a command.
    """

    def __init__(self, reference: Reference, models: Models, count: int, rng: np.random.Generator) -> None:
        model, engine = reference.robot.model, models.engine
        self._models, self._rng, self._bodies = models, rng, np.array([reference.anchor, *reference.feet])
        bodies = np.arange(model.nbody)[:, None]
        readings = engine.readings(
            {"xpos": np.isin(bodies, self._bodies), "xmat": bodies == reference.anchor}
        )
        self._runner = cbo_sim.Runner(engine, count, models.hold, readings, each_step=True)
        self.state, self.lateness = self._runner.starts, np.zeros(count, np.float32)
        self._arrived, self._commands = np.zeros((count, models.hold, 1)), np.zeros((count, 1, model.nu))
        self._pushed, self._jumps = disturbances.pushed_dofs(model)
        self._lanes = rng.integers(MODELS, size=(SETS, engine.lanes))
        self._change_models()
        self._read_poses()

    def start(self, rows: np.ndarray, qpos: np.ndarray, qvel: np.ndarray, commands: np.ndarray) -> None:
        self.state["qpos"][rows], self.state["qvel"][rows], self.state["qacc_warmstart"][rows] = qpos, qvel, 0
        self._commands[rows, 0], hold = commands, self._models.hold
        self.lateness[rows] = self._rng.uniform(0, self._models.conditions.latency * RATE, len(rows))
        self._arrived[rows, :, 0] = np.clip(np.arange(1, hold + 1) - hold * self.lateness[rows, None], 0, 1)

    def step(self, commands: np.ndarray, push: float) -> np.ndarray:
        """`push` is a factor on the pushes. Returns which plants are still sound."""
        runner, rng, count = self._runner, self._rng, len(commands)
        np.multiply(self._arrived, commands[:, None] - self._commands, out=runner.controls)
        runner.controls += self._commands
        self._commands = commands[:, None].astype(float)
        rows = np.flatnonzero(rng.random(count) < PUSHES_A_SECOND / RATE)
        jumps = self._jumps * rng.uniform(-1, 1, (len(rows), len(self._jumps)))
        self.state["qvel"][rows[:, None], self._pushed] += push * self._models.conditions.push * jumps
        runner.run(count, self._variants)
        for field in ("qpos", "qvel", "qacc_warmstart"):
            self.state[field][:] = runner.ends[field]
        self._read_poses()
        if rng.random() < 1 / RATE:
            self._change_models()
        return runner.statuses == cbo_sim.SOUND

    def _read_poses(self) -> None:
        runner, fields = self._runner, self._runner.recording
        last = np.arange(runner.recording.columns).reshape(runner.vectors, -1, runner.lanes)[:, -1].ravel()
        places = np.stack(
            [fields["xpos"][body][:, last].T for body in self._bodies], axis=1, dtype=np.float32
        )
        self.poses = places, fields["xmat"][self._bodies[0]][:, last].T.reshape(-1, 3, 3).astype(np.float32)

    def _change_models(self) -> None:
        """Those of one set, in mid-run. A policy has no memory that this could mislead."""
        lanes = self._lanes
        lanes[self._rng.integers(SETS)] = self._rng.integers(MODELS, size=lanes.shape[1])
        self._variants: list[list] = [[self._models.variants[index] for index in own] for own in lanes]
        self.traits = self._models.traits[np.tile(lanes, len(self.lateness) // lanes.size).ravel()]
