"""`make policies`: policies from `find_policy`, scored on Gymnasium's own environments."""

import time
from collections.abc import Callable
from typing import Annotated, Any

import gymnasium as gym
import numpy as np
import typer

import cbo_envs
import cbo_opt
import cbo_plan
from cbo_bench.console import print_table
from cbo_bench.speed.gymnasium_tasks import RULES, gymnasium_task
from cbo_bench.speed.timing import machine

SECONDS = {"Hopper-v5": 60.0, "HalfCheetah-v5": 60.0, "Walker2d-v5": 180.0}
# The paper's own: directions, the share that counts, the step and the noise.
ARS_SETTINGS = {
    "Hopper-v5": (8, 0.5, 0.01, 0.025),
    "HalfCheetah-v5": (32, 0.125, 0.02, 0.03),
    "Walker2d-v5": (40, 0.75, 0.03, 0.025),
}
EPISODES, OPTIMIZERS, EQUAL_EPISODES = 10, ("ars", "cbo-adaptive", "cma"), 8000

Actor = Callable[[np.ndarray], np.ndarray]


def _episode(env: gym.Env[Any, Any], act: Actor, seed: int | None = None) -> tuple[float, list[np.ndarray]]:
    seen, total, is_over = [env.reset(seed=seed)[0]], 0.0, False
    while not is_over:
        observation, reward, terminated, truncated, _ = env.step(act(seen[-1]))
        total, is_over = total + float(reward), terminated or truncated
        seen.append(observation)
    return total, seen


def mean_return(env_id: str, act: Actor) -> float:
    return float(np.mean([_episode(gym.make(env_id), act, 1000 + seed)[0] for seed in range(EPISODES)]))


def plain_ars(env_id: str, seconds: float, seed: int) -> Actor:
    """On one core, as in its paper: with scaled observations, and without the reward for staying up."""
    env: Any = gym.make(env_id)
    (directions, top, step, noise), size = ARS_SETTINGS[env_id], len(env.reset(seed=seed)[0])
    matrix = np.zeros((env.action_space.shape[0], size))
    search = cbo_opt.make(
        "ars", matrix, noise, population=2 * directions, top=top, step=step / noise, noise=1, seed=seed
    )
    moments, deadline = np.outer([1.0, 0, 1], np.ones(size)), time.perf_counter() + seconds

    def actor(weights: np.ndarray) -> Actor:
        mean = moments[1] / moments[0]
        scale = np.sqrt(moments[2] / moments[0] - mean**2)
        return lambda observation: np.clip(weights @ ((observation - mean) / scale), -1, 1)

    while time.perf_counter() < deadline:
        members = search.ask()
        played = [_episode(env, actor(member)) for member in members]
        search.tell(members, [RULES[env_id][0] * (len(seen) - 1) - total for total, seen in played])
        moments += sum((np.array(seen)[:, None] ** np.arange(3)[:, None]).sum(axis=0) for _, seen in played)
    return actor(search.mean)


def _returns(env_id: str, seeds: int, **arguments: Any) -> str:
    problem = cbo_envs.make_problem(gymnasium_task(env_id))
    found = [
        mean_return(env_id, cbo_plan.find_policy(problem, seed=seed, **arguments).act)
        for seed in range(seeds)
    ]
    return f"{np.median(found):,.0f} ({', '.join(f'{one:,.0f}' for one in found)})"


def main(
    only: Annotated[list[str] | None, typer.Option(help="An environment's id. Repeatable.")] = None,
    seeds: Annotated[int, typer.Option(min=0)] = 5,
    baseline_seeds: Annotated[int, typer.Option(min=0)] = 1,
    optimizer_seeds: Annotated[int, typer.Option(min=0, help="For the comparison at equal episodes.")] = 3,
) -> None:
    if unknown := set(only or ()) - set(SECONDS):
        raise typer.BadParameter(f"{', '.join(sorted(unknown))}: choose from {', '.join(SECONDS)}.")
    for env_id in only or SECONDS:
        seconds, rows = SECONDS[env_id], []
        if seeds:
            rows.append([f"find_policy, {seconds:g} s", _returns(env_id, seeds, max_seconds=seconds)])
            networks = _returns(env_id, seeds, max_seconds=seconds, policy="mlp")
            rows.append([f"find_policy, a network, {seconds:g} s", networks])
        if plain := [mean_return(env_id, plain_ars(env_id, seconds, seed)) for seed in range(baseline_seeds)]:
            rows.append([f"ARS on Gymnasium, {seconds:g} s", f"{np.median(plain):,.0f}"])
        for name in OPTIMIZERS if optimizer_seeds else ():
            returns = _returns(env_id, optimizer_seeds, optimizer=name, max_evals=EQUAL_EPISODES)
            rows.append([f"{name}, {EQUAL_EPISODES:,} episodes", returns])
        print_table(f"{env_id}, on {machine()}", ("Method", "Median return"), rows)


if __name__ == "__main__":
    typer.run(main)
