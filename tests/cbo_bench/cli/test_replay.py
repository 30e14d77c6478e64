import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import cbo_bench

SMALL = {"optimizer": "cem", "max_evals": 17, "backend": "mujoco", "settings": {"population": 8}}


@pytest.fixture
def run(slider):
    return cbo_bench.solve(slider, out="run", seed=2, options={"horizon": 0.6, "start_noise": 0.1}, **SMALL)


def test_naming_the_task_keeps_the_runs_options_or_says_so(cbo, run, slider, toy):
    output = cbo("replay", "run", "--task", slider, "--export", "motion.npz")
    assert f"Cost {run.best_cost:.9g}" in output
    assert f"Importing {Path('slider.py').resolve()}, which runs its code" in output
    Path("moved").mkdir()
    for file in Path().glob("slider*"):
        shutil.move(file, "moved")
    assert f"Cost {run.best_cost:.9g}" in cbo(
        "replay", "run", "--task", f"moved/{slider}", "--export", "motion.npz"
    )
    with pytest.warns(UserWarning, match=r"seed=2, horizon=0.6.* are ignored"):
        cbo("replay", "run", "--task", toy, "--export", "motion.npz")


def test_an_export_has_the_rate_that_was_asked_for_and_spares_the_run(cbo, run):
    cbo("replay", "run", "--export", "out/motion.csv", "--rate", 10)
    times = np.loadtxt("out/motion.csv", delimiter=",", skiprows=1, usecols=0)
    np.testing.assert_allclose(times, np.arange(7) / 10, atol=1e-12)
    assert not Path("run/replay.gif").exists()
    for name in ("plan.csv", "history.csv"):
        assert "would overwrite" in cbo("replay", "run", "--export", f"run/{name}", code=2)


def test_the_camera_is_chosen_by_name(cbo, run, monkeypatch):
    monkeypatch.setenv("MUJOCO_GL", "disable")
    cbo("replay", "run", "--fps", 2, "--camera", "above", "--out", "above.gif")
    cbo("replay", "run", "--fps", 2, "--follow", "cart", "--out", "cart.gif")
    assert Image.open("above.gif").convert("RGB").tobytes() != Image.open("cart.gif").convert("RGB").tobytes()
    assert "Did you mean 'above'" in cbo("replay", "run", "--camera", "abov", code=2)
    assert "Did you mean 'cart'" in cbo("replay", "run", "--follow", "kart", code=2)
    assert "at most 1000" in cbo("replay", "run", "--fps", 1e9, code=2)


def test_mujocos_viewer_gets_the_camera_too(cbo, run, monkeypatch):
    views = []
    monkeypatch.setattr("cbo_envs.open_viewer", lambda problem, plan, **view: views.append(view))
    cbo("replay", "run", "--viewer", "--follow", "cart")
    assert views == [{"follow": "cart"}]


def test_feedback_is_tried_on_perturbed_plants_and_exported(cbo, run):
    output = cbo("replay", "run", "--perturb", "gain=0.3", "--perturb", "samples=4", "--export", "motion.npz")
    lines = [re.split(r"\s{2,}", line.strip()) for line in output.splitlines()]
    costs = {cells[0]: cells[1:] for cells in lines if len(cells) == 3}
    assert costs["The task's own model"] == [f"{run.best_cost:.3g}, 1 of 1 succeed"] * 2
    assert sum("30%" in label for label in costs) == 1
    assert all(cell.endswith("of 4 succeed") for cell in costs["All at once"])
    assert costs["All at once"][0] != costs["All at once"][1]
    assert all(words in output for words in ("With feedback, ", "Torque asked", "Top speed"))
    assert np.load("motion.npz")["feedback_gain"].shape == (61, 1, 2)
    assert not Path("run/replay.gif").exists()


def test_bad_perturbations_are_refused_before_any_work(cbo):
    assert "Did you mean 'mass'" in cbo("replay", "run", "--perturb", "mas=0.1", code=2)
    assert "limit is 1,000" in cbo("replay", "run", "--perturb", "samples=2000", code=2)
    assert "below 1" in cbo("replay", "run", "--perturb", "mass=2", code=2)
    assert "Leave out --rate" in cbo("replay", "run", "--feedback", "--export", "a.csv", "--rate", 5, code=2)
