"""How a plan fares on perturbed plants, with and without feedback."""

import dataclasses
from typing import Any

import numpy as np

import cbo_envs
import cbo_plan
from cbo_bench.console import print_table
from cbo_bench.runs.executing import Execution, execute
from cbo_common import checks
from cbo_common.progress import stage
from cbo_envs.closed_loop.trials import Outcomes, Trials

DEFAULTS = {"samples": 20, "mass": 0.02, "friction": 0.0, "gain": 0.0, "start_noise": 0.01, "substeps": 2}
MAX_SAMPLES, MAX_SUBSTEPS = 200, 32
_LABELS = {
    "mass": "Masses off by up to {share:g}%",
    "friction": "Friction off by up to {share:g}%",
    "gain": "Actuators off by up to {share:g}%",
    "start_noise": "Start noise of {value:g}",
}


@dataclasses.dataclass(frozen=True)
class Perturbation:
    spread: cbo_envs.Randomization
    substeps: int  # a plant's physics steps in one of the plan's
    is_default: bool

    @classmethod
    def from_flags(cls, given: dict[str, Any]) -> "Perturbation":
        for key in given:
            checks.choice("--perturb key", key, DEFAULTS)
        values: dict[str, Any] = DEFAULTS | given
        checks.whole("samples", values["samples"], maximum=MAX_SAMPLES)
        substeps = checks.whole("substeps", values.pop("substeps"), maximum=MAX_SUBSTEPS)
        return cls(cbo_envs.Randomization(**values), substeps, is_default=not given)

    def cases(self) -> dict[str, tuple[cbo_envs.Randomization, int]]:
        """By their description: no change, each kind alone, and all at once."""
        exact, cases = cbo_envs.Randomization(samples=1), {}
        for field, label in _LABELS.items():
            if value := getattr(self.spread, field):
                alone = cbo_envs.Randomization(samples=self.spread.samples, **{field: value})
                cases[label.format(value=value, share=100 * value)] = alone, 1
        if self.substeps > 1:
            cases[f"1/{self.substeps} of the time step"] = exact, self.substeps
        if len(cases) > 1:
            cases["All at once"] = self.spread, self.substeps
        return {"The task's own": (exact, 1)} | cases


def stabilize_and_print(
    problem: cbo_envs.Problem, plan: np.ndarray, perturbation: Perturbation, seed: int
) -> cbo_plan.Policy:
    with stage("Choosing gains"):
        worlds = None if perturbation.is_default else dataclasses.replace(perturbation.spread, samples=12)
        policy = cbo_plan.stabilize(problem, plan, worlds=worlds, seed=seed)
    # Another stream than that of `stabilize`, so these plants are new to the gains.
    trials, rng, rows = Trials(problem, policy.plan), np.random.default_rng([seed, 3]), []
    with stage("Playing on perturbed plants"):
        for label, (spread, substeps) in perturbation.cases().items():
            outcomes = trials.run([policy.open_loop, policy.law], trials.draw(spread, [substeps], rng))
            rows.append([label, _summary(outcomes, 0), _summary(outcomes, 1)])
    print(f"Gains: {policy.method}")
    print_table("Median costs on C MuJoCo", ("Plant", "Without feedback", "With feedback"), rows)
    return policy


def follow_on_plants(
    problem: cbo_envs.Problem, policy: cbo_plan.Policy, perturbation: Perturbation, seed: int
) -> list[Execution]:
    rng = np.random.default_rng([seed, 4])
    plants = Trials(problem, policy.plan).draw(perturbation.spread, [perturbation.substeps], rng)
    with stage("Following the plan by MPC", len(plants)) as current:
        return execute(problem, cbo_plan.follow(problem, policy, seed=seed), plants, current)


def describe_following(executions: list[Execution]) -> str:
    text = f"Under MPC, with all at once: a median cost of {np.median([one.cost for one in executions]):.3g}"
    if executions[0].success is None:
        return text
    return f"{text}, {sum(bool(one.success) for one in executions)} of {len(executions)} succeed"


def print_robustness(problem: cbo_envs.Problem, plan: np.ndarray, seed: int) -> None:
    """One line, for a task that has a MuJoCo model to perturb."""
    if not isinstance(problem.task, cbo_envs.MujocoTask):
        return
    try:
        with stage("Trying the plan on perturbed plants"):
            line = str(cbo_plan.stabilize(problem, plan, seed=seed).robustness)
    except ValueError as error:
        line = f"It was not tried on perturbed plants. {error}"
    print(line)


def _summary(outcomes: Outcomes, law: int) -> str:
    costs = outcomes.costs[law]
    text = f"{np.median(costs):.3g}"
    if outcomes.successes is None:
        return text
    return f"{text}, {outcomes.successes[law].sum()} of {len(costs)} succeed"
