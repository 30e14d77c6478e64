"""What `cbo solve` stores and says when things go less than well."""

import json
import time
from pathlib import Path

import pytest

import cbo_bench
from cbo_bench.runs import verify
from cbo_common import progress

FLAGS = ("--optimizer", "cem", "--max-evals", 17, "--backend", "mujoco", "--population", 8)


def stored(folder):
    return json.loads(Path(folder, "run.json").read_text())


def test_when_every_rollout_diverges_it_fails_with_mujocos_warning(cbo, slider, no_figures):
    sound = Path("slider.xml").read_text()
    Path("slider.xml").write_text(
        sound.replace('type="slide"', 'type="slide" stiffness="1e6" springref=".01"')
    )
    solved = cbo("solve", slider, *FLAGS, "--out", "run", code=2)
    compared = cbo("compare", "--task", slider, "--seeds", 0, *FLAGS, "--out", "study", code=1)
    checked = cbo("check", slider, "--backend", "mujoco", code=1)
    for output in (solved, compared, checked):
        assert all(words in output for words in ("Every rollout diverged", "unstable", "max_timestep"))
    Path("slider.xml").write_text(sound)
    cbo("solve", slider, *FLAGS, "--out", "run")


def test_it_says_when_nothing_improved(cbo, slider, no_figures):
    assert "Nothing improved" not in cbo("solve", slider, *FLAGS)
    Path("slider_goal.py").write_text("GOAL = 0.0")
    assert "Nothing improved: the best plan is still x0. Try" in cbo("solve", slider, *FLAGS)
    assert "Nothing improved" in cbo("compare", "--task", slider, "--seeds", 0, *FLAGS)


def test_it_says_when_the_best_plan_ends_early(cbo, slider):
    ending = "num_knots=3, terminate=lambda state: state.time > 0.095,"
    Path("slider.py").write_text(Path("slider.py").read_text().replace("num_knots=3,", ending))
    assert "ends early" in cbo("solve", slider, *FLAGS, "--out", "run")
    assert "terminated at 0.1 s" in cbo("replay", "run", "--export", "motion.csv")
    Path("slider.py").write_text(Path("slider.py").read_text().replace("0.095", "0.195"))
    assert "as it was before" in cbo("solve", slider, *FLAGS, "--out", "run", code=2)


def test_the_real_time_step_is_stored_and_said(cbo, slider):
    assert "time step was" not in cbo("solve", slider, *FLAGS)
    output = cbo("solve", slider, *FLAGS, "--set", "horizon=1", "--set", "num_knots=6", "--out", "run")
    assert "0.00980392 s, not the model's 0.01 s" in output
    assert (stored("run")["timestep"], stored("run")["model_timestep"]) == pytest.approx((1 / 102, 0.01))


def test_the_plan_is_stored_before_its_checks_and_they_resume(toy, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(verify, "_reference", interrupt)
        cbo_bench.solve(toy, "cem", max_evals=5, out="run")
    before = stored("run")
    assert cbo_bench.read_plan("run/plan.csv", (3, 1)).shape == (3, 1)
    run = cbo_bench.solve(toy, "cem", max_evals=5, out="run")
    assert (before["replay"], run.record["seconds"]) == ({}, before["seconds"])
    assert stored("run")["replay"]["cost"] == pytest.approx(run.best_cost, rel=1e-5)


def test_a_check_that_takes_too_long_is_stopped_and_named(cbo, monkeypatch):
    monkeypatch.setattr("cbo_envs.tasks.tunnel.planner.MAX_SECONDS", 0)
    output = cbo("solve", "tunnel", "--optimizer", "cem", "--max-evals", 5, "--seed", 8471)
    assert "The check of the gap was left out: TimeoutError: the planner took longer than 0 s" in output
    assert "Replayed in" in output


def test_finalists_are_scored_again_within_the_budget(toy):
    record = cbo_bench.solve(toy, "cem", max_evals=600, settings={"rescore": True}).record
    assert (record["evaluations"], record["standard_error"]) == (600, pytest.approx(0, abs=1e-6))


@pytest.mark.parametrize(("key", "message"), [("replay", "lacks replay"), ("seconds", "lacks seconds")])
def test_a_damaged_record_names_what_it_lacks(cbo, toy, key, message):
    command = ("solve", toy, "--optimizer", "cem", "--max-evals", 5, "--out", "run")
    cbo(*command)
    Path("run/run.json").write_text(json.dumps({k: v for k, v in stored("run").items() if k != key}))
    assert f"run.json is corrupt (it {message})" in cbo(*command, code=2)
    assert message in cbo("replay", "run", code=2)


def test_piped_progress_is_plain_lines_even_while_nothing_is_reported(capsys, monkeypatch):
    monkeypatch.setattr(progress, "LINE_SECONDS", 0.001)
    written = ""
    with progress.stage("[b]work", 10) as stage:
        stage.count_rollouts(5, 2.0)
        for _ in range(30_000):
            if "best 2" in (written := written + capsys.readouterr().err):
                break
            time.sleep(0.001)
        stage.done = 10
    assert "[b]work: 50%, best 2, " in written
    assert capsys.readouterr().err.splitlines()[-1].startswith("[b]work: 100%")
