"""`make motrixsim`: the same half-second rollouts on MotrixSim, on `simd32` and on C MuJoCo, and where they end."""

import json
import subprocess
from pathlib import Path

import mujoco
import numpy as np
import typer

import cbo_envs
from benchmarks.robots import PLANS, converged, half_a_second
from cbo_bench.console import print_table
from cbo_bench.speed.rollouts import bare_batch, random_plans, scoring
from cbo_bench.speed.timing import machine
from cbo_envs.models.menagerie import locate

SCENES = ("unitree_go1/scene.xml", "boston_dynamics_spot/scene.xml", "unitree_g1/scene_mjx.xml")
SPREAD, COMPARED = 0.1, 32

# It has no cost, and its quaternions end with w.
_MOTRIXSIM = """
import json, sys, time, motrixsim, numpy as np
file, qpos, plans, hold, timestep = json.load(sys.stdin)
model, qpos, plans = motrixsim.load_model(file), np.float32(qpos), np.float32(plans)
model.options.timestep, qpos[3:7], seconds = timestep, np.roll(qpos[3:7], -1), []
for _ in range(4):
    data = motrixsim.SceneData(model, batch=[len(plans)])
    data.set_dof_pos(qpos, model)
    started = time.perf_counter()
    for knot in plans.swapaxes(0, 1):
        data.actuator_ctrls = np.ascontiguousarray(knot)
        model.step_n(data, hold)
    seconds.append(time.perf_counter() - started)
print(json.dumps([len(plans) / min(seconds), data.dof_pos.tolist()]))
"""


def compare(scene: str, python: Path) -> list[str]:
    file = str(locate(Path(scene)))
    task = half_a_second(converged(mujoco.MjModel.from_xml_path(file)), scene, SPREAD)
    ours, on_c = (cbo_envs.make_problem(task, backend=backend) for backend in ("simd32", "mujoco"))
    plans = random_plans(ours, PLANS)
    job = json.dumps([file, ours.start["qpos"].tolist(), plans.tolist(), task.steps_per_knot, task.timestep])
    printed = subprocess.run(
        [python, "-c", _MOTRIXSIM], input=job, capture_output=True, text=True, check=True
    )
    their_rate, their_ends = json.loads(printed.stdout.splitlines()[-1])
    our_rate, c_rate = (
        max(work.rate() for _ in range(4)) for work in (scoring(ours, PLANS), bare_batch(ours, PLANS))
    )
    our_ends, c_ends = (
        np.array([problem.rollout(plan).states["qpos"][-1] for plan in plans[:COMPARED]])
        for problem in (ours, on_c)
    )
    cells = [scene, f"{our_rate / their_rate:.1f}×", f"{their_rate / c_rate:.2f}×"]
    for ends in (np.array(their_ends[:COMPARED]), our_ends):
        errors = np.abs(ends - c_ends)
        base, joints = np.median(np.linalg.norm(errors[:, :3], axis=1)), np.median(errors[:, 7:].max(axis=1))
        cells.append(f"{1000 * base:.2g} mm, {joints:.1g} rad")
    return cells


def main(python: Path) -> None:
    """`python` has MotrixSim."""
    header = ("Scene", "simd32 over it", "It over C", "Its end from C's", "simd32's end from C's")
    print_table(f"MotrixSim, on {machine()}", header, [compare(scene, python) for scene in SCENES])


if __name__ == "__main__":
    typer.run(main)
