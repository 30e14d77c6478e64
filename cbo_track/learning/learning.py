"""`learn`: from a clip to a policy that needs only a robot's own sensors."""

import functools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from cbo_common import checks
from cbo_common.blas import one_blas_thread
from cbo_common.compile_cache import keep_compiled_code
from cbo_common.progress import stage
from cbo_envs.export.servos import servo_actuators
from cbo_envs.support.runtime import num_threads
from cbo_plan.learning import ppo
from cbo_plan.learning.training import Training
from cbo_track import tracking
from cbo_track.checkpoints import Checkpoints
from cbo_track.clips.clip import Clip
from cbo_track.learning import inputs
from cbo_track.learning.learned import LearnedPolicy
from cbo_track.learning.plants import Models
from cbo_track.learning.reference import Reference
from cbo_track.learning.sensing import Sensing
from cbo_track.learning.standing import feet_of, from_standing_to_standing
from cbo_track.learning.worlds import STANDING, TrackingWorlds
from cbo_track.method import nearness
from cbo_track.method.target import Target
from cbo_track.motion import Motion

LONGEST = 120.0  # seconds of a clip
SETTINGS = ppo.Settings(
    actor=(128, 128),
    critic=(128, 128),
    activation=jax.nn.relu,
    steps=12,
    epochs=1,
    minibatches=12,
    discount=0.985,
    trace=0.85,
    spread=1.2,
    entropy=0.002,
    rate=1.5e-3,
)
WORLDS, TRIAL_WORLDS, MOST_CORES = 2048, 128, 8  # on each core
COPIED_STEPS, COPYING_PACE = 2500, 3.0  # for each frame of the motion
FIRST_PUSH, PUSH, PUSH_STEPS = 0.3, 1.3, 4e6  # pushes grow from one factor to the other in so many steps
SHARES_UP, JERK_PRICES = (0.6, 0.9), (0.3, 1.2)  # the more runs stay up, the smoother it must be
QUICK_UNTIL = 0.8  # the share of the training that has quicker physics


class NoPlanError(ValueError):
    """Tracking has lost the clip, so there is nothing to learn from."""


def learn(
    source: Clip | Motion,
    *,
    max_seconds: float = 600.0,
    seed: int = 0,
    progress: bool = False,
    checkpoints: str | os.PathLike[str] | None = None,
    callback: Callable[[LearnedPolicy], Any] | None = None,
) -> LearnedPolicy:
    """Add steps from and to standing, track the whole, copy its gains into a network, and improve that by PPO.

    Args:
        source: a clip, or a motion that tracks one.
        max_seconds: of training, with those in `checkpoints`. It stops earlier once more would gain nothing.
        progress: show a bar on standard error.
        checkpoints: a folder for the plan and the learner. The same call again goes on from them.
        callback: gets the best policy so far after each trial. True stops the training.
    """
    clip = source.clip if isinstance(source, Motion) else source
    check_clip(clip)
    keep_compiled_code()
    seconds, seed = checks.positive("max_seconds", max_seconds), checks.whole("seed", seed, 0)
    whole, own = from_standing_to_standing(clip)
    kept = Checkpoints(checkpoints, tracking.fingerprint(whole, seed, 1.0))
    if (plan := kept.load("plan")) is None:
        plan = _plan_of(whole, tracking.track(whole, seed=seed, progress=progress, checkpoints=checkpoints))
        kept.save("plan", plan)
    reference = Reference.of(Target.of(whole), **plan)
    with one_blas_thread(), stage(f"Training on {clip.name}", math.ceil(seconds), progress) as current:
        trainer = Trainer(reference, seed, kept.load("learner"))
        training = trainer.training

        def best() -> LearnedPolicy:
            counts = training.learner.steps, training.seconds, training.cpu_seconds
            return LearnedPolicy(whole, own, reference, training.best, seed, *counts)

        for has_tried in trainer.rounds(seconds):
            current.done = min(round(training.share * seconds), math.ceil(seconds))
            current.status = trainer.status()
            if has_tried:
                kept.save("learner", training.arrays())
                if callback is not None and callback(best()) is True:
                    break
    return best()


def check_clip(clip: Clip) -> None:
    if not isinstance(clip, Clip):
        raise TypeError(
            f"Give a clip from cbo_track.load_clip, or a tracked motion. Got {checks.shown(clip)}."
        )
    model = clip.robot.model
    names = [model.body(body).name for body in clip.robot.bodies] + [
        model.joint(j).name for j in clip.robot.joint_ids
    ]
    if clip.has_object:
        raise ValueError(f"{clip.name} has an object, which a robot's own sensors do not show.")
    if clip.seconds > LONGEST:
        raise ValueError(
            f"{clip.name} lasts {clip.seconds:.0f} s, and the limit for a policy is {LONGEST:g} s."
        )
    if len(set(model.actuator_trnid[servo_actuators(model), 0])) != model.nu:
        raise ValueError(
            "A policy sends targets to joints, so each actuator must be a motor or a servo of its own joint."
        )
    if not all(name and "," not in name for name in names):
        raise ValueError(
            "A policy's file lists the robot's bodies and joints. Give each a name with no comma."
        )
    if len(feet_of(clip.robot)) < 2:
        raise ValueError(
            "In its first keyframe, or else its `qpos0`, the robot must stand on two feet or more."
        )


def _plan_of(whole: Clip, motion: Motion) -> dict[str, np.ndarray]:
    """A limb that strays does no harm, as long as the base stays on the clip."""
    robot, wanted = whole.robot, whole.qpos[: len(motion.qpos)]
    misses = nearness.of_poses(robot, motion.qpos[:, robot.root], wanted[:, robot.root], np, has_object=False)
    is_low = np.abs(motion.qpos - wanted)[:, robot.root[2]].max() > nearness.BASE * robot.size
    if len(wanted) < len(whole.qpos) or is_low or misses["the base's orientation"][-1] > 0.5:
        raise NoPlanError(
            f"With steps before and after it, {whole.name} was {motion.verdict.outcome}. So there is no plan to learn "
            "from. Try another seed, or a part of the clip that begins and ends upright."
        )
    return {"qpos": motion.qpos, "qvel": motion.qvel, "commands": motion.commands, "gains": motion.gains}


class Trainer:
    """The worlds, the learner, and the trial of whole runs with pushes on other plants."""

    def __init__(self, reference: Reference, seed: int, stored: dict[str, np.ndarray] | None = None) -> None:
        self._reference, self._seed, self.share_up = reference, seed, 0.0
        self._rng = np.random.default_rng([seed, int(stored["steps"]) if stored else 0])
        self._sensing = Sensing(reference)
        self._cores = min(num_threads(), MOST_CORES)
        self._exact = Models(reference, np.random.default_rng([seed, 1]), quick=False)
        worlds = self._worlds(Models(reference, self._rng, quick=True))
        learner = ppo.Learner(
            worlds, reference.robot.model.nu, inputs.first_codes(reference), SETTINGS, self._rng
        )
        self.training = Training(learner, self._trial, learner.actor.network)
        if stored:
            self.training.restore(stored)

    def _worlds(self, models: Models) -> list[TrackingWorlds]:
        return [TrackingWorlds(self._sensing, models, WORLDS, rng) for rng in self._rng.spawn(self._cores)]

    def rounds(self, seconds: float) -> Iterator[bool]:
        training, learner, is_quick = self.training, self.training.learner, True
        copied = COPIED_STEPS * len(self._reference.qpos) * self._reference.gains.any()

        def improve(pace: float) -> None:
            nonlocal is_quick
            if is_quick and training.share > QUICK_UNTIL:
                learner.worlds = self._worlds(Models(self._reference, self._rng, quick=False))
                is_quick = False
            for worlds in learner.worlds:
                assert isinstance(worlds, TrackingWorlds)
                worlds.push = np.interp(learner.steps, [0, PUSH_STEPS], [FIRST_PUSH, PUSH])
                worlds.jerk_price = np.interp(self.share_up, SHARES_UP, JERK_PRICES)
            if learner.steps < copied:
                learner.improve(COPYING_PACE * ppo.pace_at(learner.steps / copied), TrackingWorlds.advice)
            else:
                learner.improve(pace)

        return training.rounds(improve, seconds)

    def status(self) -> str:
        steps = f"{self.training.learner.steps / 1e6:.1f} million steps"
        return f"{steps}, {self.share_up:.0%} stay up with pushes" if self.share_up else steps

    def _trial(self) -> float:
        """The mean reward of whole runs, in which all after a fall earns nothing."""
        rngs = np.random.default_rng([self._seed, 2]).spawn(2)
        results = ppo.side_by_side([functools.partial(self._whole_runs, rng) for rng in rngs])
        score, self.share_up = np.mean(results, axis=0)
        return float(score)

    def _whole_runs(self, rng: np.random.Generator) -> tuple[float, float]:
        worlds = TrackingWorlds(self._sensing, self._exact, TRIAL_WORLDS, rng, whole_runs=True)
        is_up, total, length = np.ones(TRIAL_WORLDS, bool), 0.0, len(self._reference.qpos) + STANDING - 1
        for _ in range(length):
            rewards, fell, _ = worlds.step(self.training.learner.act(worlds.seen))
            is_up &= ~fell
            total += rewards @ is_up
        return total / length / TRIAL_WORLDS, float(is_up.mean())
