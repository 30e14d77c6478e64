import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import cbo_bench
import cbo_envs

EXAMPLES = Path(__file__).parents[3] / "examples"


def test_list(cbo):
    output = cbo("list")
    assert all(name in output for name in ("g1-humanoid", "cbo/Tunnel-v0", "cbo-adaptive", "pycma", "demo"))


def test_solve_writes_a_plan_that_costs_what_it_says_and_replays(cbo):
    flags = [
        "--optimizer",
        "CEM",
        "--seed",
        3,
        "--max-evals",
        "2e3",
        "--population",
        50,
        "--set",
        "num_knots=10",
    ]
    flags.append("--no-robustness")
    assert "rollouts/s" in cbo("solve", "Double-Cartpole", *flags, "--set", "horizon=1.6", "--out", "run")
    record = json.loads(Path("run/run.json").read_text())
    expected = {
        "format": 2,
        "task": "double-cartpole",
        "optimizer": "cem",
        "seed": 3,
        "evaluations": 2000,
        "backend": "jax",
    }
    assert record.items() >= expected.items()
    assert (
        record["all_settings"]["population"],
        record["all_options"]["gear"],
        "mujoco" in record["versions"],
    ) == (50, 20, True)
    plan, options = np.loadtxt("run/plan.csv", skiprows=1)[None], {"num_knots": 10, "horizon": 1.6}
    assert cbo_envs.make_problem("double-cartpole", **options).cost(plan) == record["best_cost"] < 16
    for key, step in (("cost", 0.01), ("half_step_cost", 0.005)):
        exact = cbo_envs.make_problem("double-cartpole", backend="mujoco", max_timestep=step, **options)
        assert record["replay"][key] == exact.cost(plan)[0]
    cbo("replay", "run")
    assert Image.open("run/replay.gif").n_frames > 20
    assert "holds another run: it differs in seed" in cbo(
        "solve", "double-cartpole", *flags[:2], *flags[4:], "--set", "horizon=1.6", "--out", "run", code=2
    )


def test_the_default_recipes_fit_a_small_budget():
    for task, options in (("tunnel", {}), ("g1-humanoid", {"horizon": 0.05, "num_knots": 1})):
        backend = "auto" if task == "tunnel" else "mujoco"
        run = cbo_bench.solve(task, max_evals=600, backend=backend, options=options)
        assert (run.record["optimizer"], run.record["evaluations"]) == ("cbo-adaptive", 600)
    assert len(list(Path("runs").iterdir())) == 2


def test_a_warm_start_is_never_made_worse(cbo, toy):
    first = cbo_bench.solve(toy, max_evals=3000, out="first")
    cbo("solve", toy, "--warm-start", "first/plan.csv", "--max-evals", 10, "--out", "second")
    assert json.loads(Path("second/run.json").read_text())["best_cost"] == first.best_cost


def test_a_robust_run_counts_every_world(cbo):
    options = [
        "--set",
        "horizon=0.2",
        "--set",
        "num_knots=2",
        "--set",
        "robust.samples=3",
        "--set",
        "robust.mass=.2",
        "--no-robustness",
    ]
    assert "99 rollouts on mujoco" in cbo(
        "solve", "double-cartpole", "--backend", "mujoco", *options, "--max-evals", 100, "--population", 8
    )


def test_an_optimized_hopper_moves_forward():
    run = cbo_bench.solve(f"{EXAMPLES}/hopper.py:task", max_evals=3000, settings={"population": 64})
    assert run.record["cost_terms"]["progress"] < -1.5
    assert run.record["cost_terms"]["posture"] < 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve tunel", "Did you mean 'tunnel'"),
        ("solve tunnel --optimizer mpi", "Did you mean 'mppi'"),
        ("solve tunnel --strategy windw", "Did you mean 'window'"),
        ("solve tunnel --strategy auto --setting rescore=true", "rescore is about one run"),
        ("solve tunnel --strategy auto --setting restarts=true", 'strategy="whole"'),
        ("solve tunnel --setting strategy=auto", "own flag"),
        ("compare demo --strategy windw", "Did you mean 'window'"),
        ("solve tunnel --set knots=3", "Did you mean 'num_knots'"),
        ("solve tunnel --set num_knots", "KEY=VALUE"),
        ("solve tunnel --set seed=3", "own flag"),
        ("solve tunnel --max-evals 0.5", "whole number"),
        ("solve tunnel --optimizer cbo --population 1000000000", "GB of memory"),
        ("solve tunnel --warm-start none.csv", "No file at none.csv"),
        ("solve none.py:task", "No task file"),
        ("solve json:task", "Unknown task in json"),
        ("compare none.toml", "No study file"),
        ("compare --task tunnel", "both --task and --optimizer"),
        ("compare demo --seeds 3-1", "must go up"),
        ("report .", "holds no study"),
        ("replay .", "No plan"),
        ("mpc tunnel --interval 99", "control_interval"),
        ("solve tunnel --set horizon=nan", "horizon must be a finite number, got nan"),
        ("solve tunnel --setting rho=inf", "rho must be a finite number, got inf"),
        ("solve tunnel --setting sigma=1 --setting sigma.end=2", "sigma is given both"),
        ("solve tunnel --setting sigma.end=2 --setting sigma=1", "sigma is given both"),
        ("solve tunnel --setting max_eval=5", "Did you mean 'max_evals'"),
        ("solve tunnel --set population=5", "an optimizer's setting"),
        ("solve tunnel --set " + "a." * 99 + "b=1", "limit of 32"),
        ("mpc tunnel --population 1e9", "the limit is 1,000,000"),
        ("replay . --rate 50", "--export"),
        ("replay . --export motion.txt", "export format"),
        ("list tunel", "Did you mean 'tunnel'"),
        ("speed --only sind", "Did you mean 'simd'"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(cbo, arguments, message, tmp_path):
    assert message in cbo(*arguments.split(), code=2)
    assert not list(tmp_path.iterdir())
