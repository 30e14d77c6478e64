"""`cbo policy CLIP` and `cbo replay FILE.onnx`: their sources, and what they print."""

import shlex
from pathlib import Path

import numpy as np

import cbo_envs
import cbo_track
from cbo_bench import names
from cbo_bench.cli import replay
from cbo_bench.cli.flags import TaskFlags
from cbo_bench.cli.perturbing import print_joints
from cbo_bench.cli.tracking import read_clip
from cbo_bench.jobs import folders
from cbo_bench.tracking import data_set, policy_folder
from cbo_bench.tracking.one_clip import Reading, Settings, read_tracked
from cbo_common import checks
from cbo_common.progress import stage
from cbo_envs.closed_loop.reference import open_loop
from cbo_envs.export.animation import render_states
from cbo_track.learning.learned import POLICY
from cbo_track.learning.learning import NoPlanError
from cbo_track.robots.robot import RATE

SECONDS = 600.0


def learn_and_print(source: Path, out: Path | None, settings: Settings, seconds: float | None) -> bool:
    """Returns whether every policy holds."""
    seconds = SECONDS if seconds is None else checks.positive("--seconds", seconds)
    is_default, out = out is None, out or Path("runs", f"{source.resolve().stem}-policy")
    if not source.is_dir() or folders.kind_of(source):
        with stage("Reading the clip"):
            clip = _clip_of(source, settings)
        return _learn_one(clip, settings, seconds, out, is_default)
    with stage("Reading the clips"):
        clips = {name: _clip_of(file, settings) for name, file in data_set.clips_in(source).items()}
    holds = [_learn_one(clip, settings, seconds, out / name, is_default) for name, clip in clips.items()]
    print(f"{sum(holds)} of {len(holds)} policies hold.")
    return all(holds)


def _learn_one(clip: cbo_track.Clip, settings: Settings, seconds: float, out: Path, may_rename: bool) -> bool:
    try:
        policy, out = policy_folder.train_into(clip, settings, seconds, out, may_rename)
    except NoPlanError as error:
        print(error)
        return False
    print_joints(policy.verdict.calm)
    print(
        f"{clip.name}, after {policy.steps / 1e6:.1f} million steps in {policy.seconds:.0f} s: {policy.verdict}"
    )
    print(
        "More training would gain nothing."
        if policy.seconds < seconds
        else "With more --seconds, it goes on."
    )
    print(
        f"The policy is {out / POLICY}. To watch it, open {out / 'report.html'}, or: cbo view {shlex.quote(str(out))}"
    )
    return policy.verdict.success


def _clip_of(source: Path, settings: Settings) -> cbo_track.Clip:
    if (kind := folders.kind_of(source)) is None:
        if not settings.robot:
            raise ValueError("A clip needs --robot, such as --robot unitree_g1.")
        return read_clip(source, settings)
    if kind not in (folders.CLIP, folders.RUN):
        raise ValueError(
            f"{source} holds a {kind.noun}. Give a clip, or a folder of `cbo track` or `cbo solve`."
        )
    if settings.reading != Reading():
        raise ValueError("--fps, --start, --end and their like are for a clip's file, and this is a folder.")
    if kind is folders.CLIP:
        robot, arrays, _, record = read_tracked(source, settings.robot, visuals=False)
        return cbo_track.Clip(
            robot, arrays["clip_qpos"], RATE, record["clip"], record["object_error"] is not None
        )
    request, problem, plan = replay.load_plan(replay.plan_file(source), TaskFlags())
    if not isinstance(task := problem.task, cbo_envs.MujocoTask):
        raise ValueError(f"{task.name} has no MuJoCo robot for a policy to run on.")
    robot = settings.load_robot() if settings.robot else cbo_track.Robot(task.model_file or task.model)
    if robot.model.nq != task.model.nq:
        raise ValueError(f"{robot} is not the robot of {task.name}: their `qpos` differ in size.")
    qpos = open_loop(task, problem.rollout(plan)).qpos
    times = np.arange(int(task.horizon * RATE) + 1) / RATE
    return cbo_track.Clip(
        robot, qpos[np.round(times / task.timestep).astype(int)], RATE, names.task_label(request.task)
    )


def judge_and_print(source: Path, robot: str | None, seed: int, outputs: replay.Outputs) -> bool:
    """Returns whether the policy holds. A video shows the first plant without pushes."""
    if outputs.viewer or outputs.export or outputs.mpc:
        raise ValueError("--viewer, --export and --mpc are for plans. To watch a policy, use `cbo view`.")
    file, robot, _ = policy_folder.locate(source, robot)
    policy = cbo_track.load_onnx(file, robot)
    verdict = cbo_track.judge_policy(policy, changes=outputs.perturbation, seed=seed, progress=True)
    print_joints(verdict.calm)
    print(f"{file}: {verdict}")
    if outputs.video is not None:
        with stage("Drawing"):
            task = cbo_track.Robot(robot, visuals=True).as_task(policy.name)
            rows = np.arange(0, len(verdict.run), RATE / outputs.fps).astype(int)
            images = render_states(
                task, lambda: [{"qpos": qpos} for qpos in verdict.run[rows]], **outputs.view
            )
            cbo_envs.save_animation(images, outputs.video, outputs.fps)
        print(f"Wrote {outputs.video}")
    return verdict.success
