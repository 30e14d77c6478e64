"""`simd32` against a bare `mujoco.batch` loop where there is much contact: in grasps, and in the middle of searches.

`make robots` runs `python -m benchmarks.contacts FOLDER`.
"""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import mujoco
import numpy as np
import typer

import cbo_envs
import cbo_plan
from benchmarks.robots import converged
from cbo_bench.console import print_table
from cbo_bench.speed.rollouts import bare_batch
from cbo_bench.speed.timing import Work, machine, speedup
from cbo_envs.core.mujoco_fields import data_at
from cbo_envs.models.menagerie import locate
from cbo_envs.models.quick_models import Rough

PLANS, BARE_PLANS, SEARCH = 256, 32, 2000
SEARCHED_TASKS = ("go1-trot", "unitree-g1-walk", "panda-pick", "leap-cube")
BOX, CYLINDER = mujoco.mjtGeom.mjGEOM_BOX, mujoco.mjtGeom.mjGEOM_CYLINDER
LEAP_POSE = np.array([0.8, 0, 0.8, 0.8] * 3 + [0.8, 0.8, 0.8, 0])
PANDA_POSE = (0, 0, 0, -1.571, 0, 1.571, -0.785)


@dataclasses.dataclass(frozen=True)
class Scene:
    model: mujoco.MjModel
    qpos: Any
    ctrl: Any
    spread: Any


def _with_an_object(file: str, shape: Any, size: Any, pos: Any, quat: Any = (1, 0, 0, 0)) -> mujoco.MjModel:
    spec = mujoco.MjSpec.from_file(str(locate(Path(file))))
    body = spec.worldbody.add_body(pos=pos, quat=quat)
    body.add_freejoint()
    body.add_geom(type=shape, size=size, mass=0.05)
    return spec.compile()


def _panda(shape: Any, _: Path) -> Scene:
    model = _with_an_object("franka_emika_panda/scene.xml", shape, [0.02] * 3, [0.5545, 0, 0.52])
    return Scene(model, [*PANDA_POSE, 0.02, 0.02, *model.qpos0[9:]], [*PANDA_POSE, 0], [0.002] * 7 + [5])


def _leap(shape: Any, _: Path) -> Scene:
    model = _with_an_object("leap_hand/scene_right.xml", shape, [0.035] * 3, [-0.035, 0.029, 0.172])
    return Scene(model, [*LEAP_POSE, *model.qpos0[16:]], 1.2 * LEAP_POSE, 0.1)


def _robotiq(_: Path) -> Scene:
    model = mujoco.MjModel.from_xml_path(str(locate(Path("robotiq_2f85_v4/scene.xml"))))
    return Scene(model, model.qpos0, [255], 10)


def _from_a_keyframe(file: Path, spread: float) -> Scene:
    model = converged(mujoco.MjModel.from_xml_path(str(file)))
    return Scene(model, model.key_qpos[0], model.key_ctrl[0], spread)


SCENES: dict[str, Callable[[Path], Scene]] = {
    "Panda holds a box": functools.partial(_panda, BOX),
    "Panda holds a cylinder": functools.partial(_panda, CYLINDER),
    "LEAP holds a box": functools.partial(_leap, BOX),
    "LEAP holds a cylinder": functools.partial(_leap, CYLINDER),
    "Robotiq holds a box": _robotiq,
    "Playground's LEAP scene, 0.05 rad": lambda at: _from_a_keyframe(
        next(at.glob("**/scene_mjx_cube.xml")), 0.05
    ),
    "Playground's LEAP scene, 0.3 rad": lambda at: _from_a_keyframe(
        next(at.glob("**/scene_mjx_cube.xml")), 0.3
    ),
    "G1 with meshes, 0.3 rad": lambda _: _from_a_keyframe(locate(Path("unitree_g1/scene.xml")), 0.3),
}


def holding(scene: Scene) -> tuple[cbo_envs.Problem, np.ndarray]:
    """Half a second of plans around the grip, after that has had as long to close."""
    data = mujoco.MjData(scene.model)
    data.qpos, data.ctrl = scene.qpos, scene.ctrl
    mujoco.mj_step(scene.model, data, round(0.5 / scene.model.opt.timestep))
    task = cbo_envs.MujocoTask(
        scene.model,
        horizon=0.5,
        num_knots=5,
        running_cost=lambda state, _: (state.qpos**2).sum(),
        qpos=data.qpos,
    )
    noise = np.random.default_rng(0).normal(size=(PLANS, *task.shape))
    return cbo_envs.make_problem(task, backend="simd32"), data.ctrl + np.asarray(scene.spread) * noise


def searching(name: str) -> tuple[cbo_envs.Problem, np.ndarray]:
    """The batches that `plan` scores six tenths of the way through its search."""
    problem, batches = cbo_envs.make_problem(name, interpolation="zero"), []

    def scorer(job: Any, batch: np.ndarray) -> np.ndarray:
        if job.prefix and job.prefix.knots >= 0.6 * problem.shape[0] - 3 and len(batch) > 16:
            batches.append((job.prefix, batch))
        return job(problem, batch)

    cbo_plan.plan(problem, strategy="window", max_evals=SEARCH, scorer=scorer)
    prefix, first = batches[0]
    plans = np.vstack([batch for its, batch in batches if its is prefix and batch.shape[1] == first.shape[1]])
    window = problem.with_knots(plans.shape[1], problem.task.knot_interval).starting_at(prefix.worlds[0])
    backend = "simd32" if problem.backend == "simd" else "simd32-converged"
    return window.on_backend(backend), np.resize(plans, (PLANS, *plans.shape[1:]))


def measure(name: str, problem: cbo_envs.Problem, plans: np.ndarray, repeats: int) -> list[str]:
    task: Any = problem.task
    data, contacts = data_at(task.model, problem.start), []
    for data.ctrl in plans[0].repeat(task.steps_per_knot, axis=0):
        mujoco.mj_step(task.model, data)
        contacts.append(data.ncon)
    problem.cost(plans)
    rescored, bare = problem.rescored / len(plans), bare_batch(problem, plans[:BARE_PLANS])
    figure, with_capsules = (
        speedup(name, Work(functools.partial(one.cost, plans), len(plans)), bare, repeats)
        for one in (problem, problem.with_rough_physics(Rough(capsules=True)))
    )
    return [
        name,
        f"{np.mean(contacts):.0f}",
        f"{np.median(figure.values):.1f}×",
        f"{np.median(with_capsules.values):.1f}×",
        f"{rescored:.1%}",
        figure.detail,
    ]


def main(folder: Path, repeats: Annotated[int, typer.Option(min=1)] = 3) -> None:
    rows = [measure(name, *holding(scene(folder.expanduser())), repeats) for name, scene in SCENES.items()]
    rows += [measure(f"Searching {name}", *searching(name), repeats) for name in SEARCHED_TASKS]
    print_table(
        f"In contact, on {machine()}", ("Scene", "Contacts", "simd32", "With capsules", "Rescored", ""), rows
    )


if __name__ == "__main__":
    typer.run(main)
