"""Nominal against robust G1 plans, with equal rollouts, judged on worlds that neither has seen."""

import numpy as np

import cbo_envs
import cbo_opt

SPREAD = {"mass": 0.1, "friction": 0.2, "gain": 0.1, "start_noise": 0.002}


def g1(seed, **robust):
    return cbo_envs.make_problem("g1-humanoid", seed, max_timestep=0.01, robust=robust or None)


def optimize(problem, start, sigma0, rollouts, seed):
    budget = rollouts // problem.rollouts_per_plan
    return cbo_opt.minimize(
        problem.cost, start, sigma0, population=32, bounds=problem.bounds, seed=seed, max_evals=budget
    ).x


if __name__ == "__main__":
    held_out = g1(seed=1000, samples=200, **SPREAD)
    for seed in range(3):
        # Finding a motion needs only one world. Both then refine the same one, with the same rollouts.
        first = optimize(g1(seed), held_out.x0, 0.03, 4000, seed)
        problems = g1(seed), g1(seed, samples=8, **SPREAD)
        plans = np.array([optimize(problem, first, 0.005, 8000, seed) for problem in problems])
        nominal, robust = (held_out.sample_costs(plans) < held_out.task.success_cost).mean(axis=1)
        print(
            f"seed {seed}: the nominal plan succeeds in {nominal:.0%} of worlds, the robust one in {robust:.0%}"
        )
