"""Nominal against robust G1 plans, with equal rollouts, judged on worlds that neither has seen."""

import numpy as np

import cbo_envs
import cbo_opt

ROLLOUTS = 12_000
SPREAD = {"mass": 0.1, "friction": 0.2, "gain": 0.1, "start_noise": 0.002}


def g1(seed, **robust):
    return cbo_envs.make_problem("g1-humanoid", seed, max_timestep=0.01, robust=robust or None)


def optimize(problem, seed):
    budget = ROLLOUTS // problem.rollouts_per_plan
    settings = {"population": 32, "bounds": problem.bounds, "seed": seed, "max_evals": budget}
    return cbo_opt.minimize(problem.cost, problem.x0, 0.03, **settings).x


if __name__ == "__main__":
    held_out = g1(seed=1000, samples=200, **SPREAD)
    for seed in range(3):
        plans = np.array([optimize(g1(seed), seed), optimize(g1(seed, samples=6, **SPREAD), seed)])
        nominal, robust = (held_out.sample_costs(plans) < held_out.task.success_cost).mean(axis=1)
        print(
            f"seed {seed}: the nominal plan succeeds in {nominal:.0%} of worlds, the robust one in {robust:.0%}"
        )
