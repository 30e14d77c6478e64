"""`make unplanned`: what the plan is worth to `cbo policy`. The same learner gets only the kinematic clip."""

from pathlib import Path

import numpy as np
import threadpoolctl
import typer

import cbo_track
from cbo_bench.speed.timing import machine
from cbo_track.learning.learning import Trainer
from cbo_track.learning.reference import Reference
from cbo_track.learning.standing import from_standing_to_standing
from cbo_track.method.target import Target


def main(clip: Path, robot: str = "unitree_g1", seconds: float = 600.0, seed: int = 0) -> None:
    whole, own = from_standing_to_standing(cbo_track.load_clip(clip, robot))
    target, model = Target.of(whole), whole.robot.model
    poses = target.qpos[:-1, model.jnt_qposadr[model.actuator_trnid[:, 0]]]
    reference = Reference.of(target, target.qpos, target.qvel, poses, np.zeros((*poses.shape, 2 * model.nv)))
    with threadpoolctl.threadpool_limits(1, "blas"):
        trainer = Trainer(reference, seed)
        training = trainer.training
        for _ in filter(None, trainer.rounds(seconds)):
            print(f"{training.seconds:.0f} s, {trainer.status()}", flush=True)
    counts = training.learner.steps, training.seconds, training.cpu_seconds
    print(
        f"On {machine()}: {cbo_track.LearnedPolicy(whole, own, reference, training.best, seed, *counts).verdict}"
    )


if __name__ == "__main__":
    typer.run(main)
