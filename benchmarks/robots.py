"""Other people's robots, as they ship: which backend each gets, how exact that is, and how fast.

`make robots` installs the models into a folder, and runs `python -m benchmarks.robots FOLDER`.
"""

import dataclasses
import sys
from pathlib import Path
from typing import Annotated, Any

import mujoco
import numpy as np
import typer

import cbo_envs
from cbo_bench.console import print_table
from cbo_bench.speed.rollouts import bare_batch, random_plans, scoring
from cbo_bench.speed.timing import machine, speedup
from cbo_envs.support import mujoco_log

MENAGERIE = (
    *(
        "unitree_go1",
        "boston_dynamics_spot",
        "google_barkour_vb",
        "franka_emika_panda",
        "aloha",
        "robotiq_2f85_v4",
    ),
    *("unitree_g1", "unitree_h1", "booster_t1", "robotis_op3", "apptronik_apollo", "berkeley_humanoid"),
)
PLANS, BARE_PLANS = 256, 64
SHORT_STEPS, SHORT_PLANS, LARGEST_ERROR = 20, 8, 1e-5


@dataclasses.dataclass(frozen=True)
class Result:
    name: str
    backend: str
    note: str = ""
    contacts: float = np.nan  # on average, in the rollouts behind `error`
    error: float = np.nan
    speeds: tuple[float, ...] = ()  # of simd and simd32
    rescored: float = np.nan  # the larger share of the two

    def row(self) -> list[str]:
        if not self.speeds:
            return [self.name, self.backend, *[""] * 5, self.note]
        figures = [f"{self.contacts:.1f}", f"{self.error:.0e}", *(f"{speed:.1f}×" for speed in self.speeds)]
        return [self.name, self.backend, *figures, f"{self.rescored:.1%}", self.note]


def _cost(qpos: Any, qvel: Any, control: Any) -> Any:
    return (qpos**2).sum() + 0.01 * (qvel**2).sum() + 0.01 * (control**2).sum()


def half_a_second(model: mujoco.MjModel, name: str, spread: float | None) -> cbo_envs.MujocoTask:
    """Half a second from the first keyframe, with the default plan."""
    hold = max(1, round(0.1 / model.opt.timestep))
    return cbo_envs.MujocoTask(
        model,
        name=name,
        horizon=5 * hold * model.opt.timestep,
        num_knots=5,
        sigma0=spread,
        keyframe=0 if model.nkey else None,
        running_cost=lambda state, control: _cost(state.qpos, state.qvel, control),
    )


def converged(model: mujoco.MjModel) -> mujoco.MjModel:
    options = model.opt
    options.solver, options.noslip_iterations = mujoco.mjtSolver.mjSOL_NEWTON, 0
    options.iterations, options.ls_iterations, options.tolerance = 100, 50, min(options.tolerance, 1e-8)
    return model


def _error(task: cbo_envs.MujocoTask) -> tuple[float, float]:
    """The mean contacts, and the largest relative error of short rollouts from where random plans end."""
    whole = cbo_envs.make_problem(task, backend="mujoco")
    short = cbo_envs.make_problem(task, backend="simd", horizon=SHORT_STEPS * task.timestep, num_knots=1)
    errors, contacts = [], []
    for plan in random_plans(whole, SHORT_PLANS):
        start = {field: values[-1] for field, values in whole.rollout(plan).states.items()}
        data, expected = mujoco.MjData(task.model), 0.0
        for field, value in start.items():
            setattr(data, field, value)
        data.ctrl = plan[0]
        for _ in range(SHORT_STEPS):
            expected += task.timestep * _cost(data.qpos, data.qvel, data.ctrl)
            mujoco.mj_step(task.model, data)
            contacts.append(data.ncon)
        errors.append(abs(short.starting_at(start).cost(plan[None, :1])[0] / expected - 1))
    return float(np.mean(contacts)), max(errors)


def measure(name: str, model: mujoco.MjModel, repeats: int, spread: float | None = None) -> Result:
    task = half_a_second(model, name, spread)
    shipped, note = cbo_envs.make_problem(task), ""
    if shipped.backend != "simd":
        reason = (shipped.backend_reason or "").partition("because it has ")[2] or shipped.backend_reason
        task = half_a_second(converged(model), name, spread)
        if cbo_envs.make_problem(task).backend != "simd":
            return Result(name, shipped.backend, str(reason))
        note = f"Measured with converged settings. It ships with {reason}"
    contacts, error = _error(task)
    speeds, rescored = [], []
    for backend in ("simd", "simd32"):
        problem = cbo_envs.make_problem(task, backend=backend)
        problem.cost(random_plans(problem, PLANS))
        rescored.append(problem.rescored / PLANS)
        figure = speedup(name, scoring(problem, PLANS), bare_batch(problem, BARE_PLANS), repeats)
        speeds.append(float(np.median(figure.values)))
    return Result(name, shipped.backend, note, contacts, error, tuple(speeds), max(rescored))


def _collections(folder: Path) -> dict[str, dict[str, Path]]:
    scenes = {file.parent.name: file for file in folder.glob("**/mujoco_menagerie/*/scene.xml")}
    suite = {file.stem: file for file in sorted(folder.glob("dm_control/suite/*.xml"))}
    if not suite or set(MENAGERIE) - scenes.keys():
        raise SystemExit(f"{folder} does not hold the model packages. `make robots` installs them.")
    return {"MuJoCo Menagerie": {name: scenes[name] for name in MENAGERIE}, "dm_control's suite": suite}


def main(
    folder: Path,
    only: Annotated[list[str] | None, typer.Option(help="A model's name. Repeatable.")] = None,
    repeats: Annotated[int, typer.Option(min=1)] = 3,
    spread: Annotated[
        float | None, typer.Option(help="Of the controls. Default: each task's sigma0.")
    ] = None,
) -> None:
    everything, collections = [], _collections(folder.expanduser())
    known = [name for files in collections.values() for name in files]
    if unknown := set(only or ()) - set(known):
        raise typer.BadParameter(f"{', '.join(sorted(unknown))}: choose from {', '.join(known)}.")
    for title, files in collections.items():
        results = []
        for name in filter(lambda name: not only or name in only, files):
            with mujoco_log.quiet():
                model = mujoco.MjModel.from_xml_path(str(files[name]))
                if model.nu:
                    print(f"Measuring {name} ...", file=sys.stderr)
                    results.append(measure(name, model, repeats, spread))
        header = ("Model", "Backend", "Contacts", "Error", "simd", "simd32", "Rescored", "Note")
        print_table(f"{title}, on {machine()}", header, [result.row() for result in results])
        if fast := [result.speeds for result in results if result.backend == "simd"]:
            double, single = np.median(fast, axis=0)
            print(
                f"{len(fast)} of {len(results)} run on simd as they ship, at a median of {double:.1f} times"
            )
            print(f"a bare mujoco.batch loop in float64, and {single:.1f} times in float32.\n")
        everything += results
    if inexact := [result.name for result in everything if result.error > LARGEST_ERROR]:
        raise SystemExit(f"These differ from C MuJoCo by more than {LARGEST_ERROR:g}: {', '.join(inexact)}.")


if __name__ == "__main__":
    typer.run(main)
