"""`cbo mpc`: control a task's environment, and say how long planning took."""

from pathlib import Path
from typing import Any

import numpy as np

import cbo_envs
from cbo_bench import names
from cbo_bench.cli.outputs import check_video
from cbo_bench.cli.printing import cost_and_terms, judge_and_print
from cbo_bench.runs import recipes
from cbo_bench.runs.request import Request, start_afresh
from cbo_common import checks
from cbo_envs.envs.single import TaskEnv
from cbo_plan import Controller, run_episode

MAX_CONTROLS = 100_000
MAX_VIDEO_SECONDS = 385  # the frames that `render_plan` holds


def _count_controls(duration: float, interval: float, has_video: bool) -> int:
    if duration / interval > MAX_CONTROLS:
        raise ValueError(
            f"--duration {duration:g} at an --interval of {interval:g} s is {duration / interval:.6g} controls; "
            f"the limit is {MAX_CONTROLS:,}."
        )
    steps = max(1, round(duration / interval))
    if has_video and steps * interval > MAX_VIDEO_SECONDS:
        raise ValueError(
            f"With --out, --duration may be at most {MAX_VIDEO_SECONDS} s, got {steps * interval:g}."
        )
    return steps


def planning_problem(name: str, seed: int, backend: str, options: dict[str, Any]) -> cbo_envs.Problem:
    """With the options of the task's recipe for control. In place of simd, "auto" searches in float32."""
    problem = cbo_envs.make_problem(
        names.load_task(name), seed, backend, **recipes.for_control(name).options | options
    )
    return problem.on_backend("simd32") if backend == "auto" and problem.backend == "simd" else problem


def control_task(
    name: str,
    optimizer: str,
    timing: dict[str, Any],
    seed: int,
    backend: str,
    options: dict[str, Any],
    settings: dict[str, Any],
    out: Path | None,
) -> bool:
    """Returns whether the episode did all that was asked."""
    if out is not None:
        check_video(out)
    start_afresh()
    name = names.task_name(name)
    model = planning_problem(name, seed, backend, options)
    task, recipe = model.task, recipes.for_control(name)
    times = {"duration": task.horizon, "interval": task.knot_interval} | recipe.timing
    times |= {key: checks.positive(f"--{key}", value) for key, value in timing.items() if value is not None}
    interval = times["interval"]
    steps = _count_controls(times["duration"], interval, out is not None)

    controller = Controller(
        model, interval, names.optimizer_name(optimizer), seed=seed, **recipe.settings | settings
    )
    # A delay acts within a control step, so the plant then takes its controls at every physics step.
    parts = controller.model.task.steps_per_knot if controller.delay else 1
    try:
        plant = task.replace(horizon=steps * interval, num_knots=steps * parts, interpolation="zero")
    except ValueError as error:  # a task's limits speak of its own options, which the user did not give
        raise ValueError(
            f"With --duration {times['duration']:g} and --interval {interval:g}: {error}"
        ) from None
    env = TaskEnv(plant, "mujoco" if backend == "auto" and model.backend == "simd32" else backend)
    episode = run_episode(env, controller, seed, delay=controller.delay)

    problem = cbo_envs.make_problem(plant, seed, env.backend)
    played = np.pad(episode.actions, ((0, plant.num_knots - len(episode.actions)), (0, 0)))
    rollout = problem.rollout(played)
    median, worst = 1000 * np.percentile(episode.planning_seconds, [50, 95])
    print(f"{len(episode.planning_seconds)} steps of {interval:g} s: cost {cost_and_terms(rollout)}")
    passes = judge_and_print(Request(name, options=options), problem, played, rollout.success)
    print(
        f"Planning a step: median {median:.1f} ms, 95th percentile {worst:.1f} ms, against "
        f"{1000 * interval:g} ms of real time: {episode.real_time_factor:.2f}×. "
        f"{episode.rollouts:,} rollouts on {controller.model.backend}."
    )
    if out is not None:
        cbo_envs.save_animation(cbo_envs.render_plan(problem, played), out)
        print(f"Wrote {out}")
    return passes
