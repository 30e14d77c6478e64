"""What users stored with any release must go on opening. Never regenerate the files in `stored/`."""

import csv
import importlib
import json
import shutil
import sys
from pathlib import Path

import mujoco
import numpy as np
import pytest

import cbo_bench
import cbo_envs
import cbo_opt
import cbo_plan
import cbo_track
from cbo_bench.runs import policies
from cbo_bench.viewer.tracked import load_tracked
from cbo_track.motion import read_record

STORED = Path(__file__).parent / "stored"
FORMAT_1 = STORED / "format-1"
THIRD_RELEASE = STORED / "6453871"


@pytest.mark.parametrize(
    "path", [*sorted(FORMAT_1.glob("*.npz")), THIRD_RELEASE / "optimizer.npz"], ids=lambda path: path.stem
)
def test_a_checkpoint_opens_and_goes_on(path):
    optimizer = cbo_opt.load(path)
    assert (optimizer.iterations, len(optimizer.history)) == (3, 4)
    assert optimizer.best_cost == pytest.approx(((optimizer.best_x - 1) ** 2).sum())
    before = optimizer.best_cost
    assert cbo_opt.run(optimizer, lambda x: ((x - 1) ** 2).sum(axis=(1, 2))).cost < before


def test_a_study_opens_resumes_and_replays(cbo, no_figures):
    shutil.copytree(FORMAT_1 / "study", "study")
    (result,) = cbo_bench.compare(FORMAT_1 / "study.toml", "study").cells
    (run,) = result.runs
    assert (run.record["versions"]["cbo-robotics"], run.record["evaluations"], len(result.tuning)) == (
        "0.1.0",
        40,
        2,
    )
    np.testing.assert_allclose(run.request.problem().cost(run.plan[None]), [run.best_cost], rtol=1e-5)
    assert f"Cost {run.best_cost:.4g}" in cbo("replay", next(Path("study/runs").iterdir()))


@pytest.fixture(params=["format-1/own-task", "format-2"])
def own_task(request, monkeypatch):
    """A stored run and a stored study of `stored_slider`. Gives their format."""
    monkeypatch.setenv("MUJOCO_GL", "disable")
    shutil.copytree(STORED / request.param, ".", dirs_exist_ok=True)
    shutil.copy(STORED / "stored_slider.py", ".")
    return json.loads(Path("study/study.json").read_text())["format"]


def solve_again(**more):
    settings = {"population": 8}
    return cbo_bench.solve(
        "stored_slider:task", "cem", max_evals=40, backend="mujoco", settings=settings, **more
    )


def compare_again(seeds):
    task = {"name": "stored_slider:task", "backend": "mujoco", "settings": {"population": 8}}
    return cbo_bench.compare(
        cbo_bench.Study(tasks=[task], optimizers=["cem"], seeds=seeds, max_evals=40), "study"
    )


def test_a_users_runs_resume_and_take_more_seeds(own_task, no_figures):
    (folder,) = Path("runs").iterdir()
    assert solve_again().record == json.loads((folder / "run.json").read_text())
    for seeds in ([0], [0, 1], [0, 1]):
        assert [run.record["format"] for run in compare_again(seeds).cells[0].runs] == [own_task, 2][
            : len(seeds)
        ]


def test_a_report_imports_the_task_only_for_format_1_and_says_so(cbo, own_task, monkeypatch):
    monkeypatch.setattr("cbo_bench.report.page._CURVES", {})
    output = cbo("report", "study")
    assert "data:image/gif" in Path("study/report.html").read_text()
    assert (
        ("stored_slider.py, which runs its code" in output)
        == ("stored_slider" in sys.modules)
        == (own_task == 1)
    )


def test_a_change_that_format_1_did_not_hash_is_noticed(cbo, own_task, monkeypatch):
    (folder,) = Path("runs").iterdir()
    monkeypatch.syspath_prepend(Path.cwd())
    importlib.import_module("stored_slider").KP = 30
    for again in (lambda: solve_again(out=folder), lambda: compare_again([0])):
        with pytest.raises(ValueError, match="as it was before: its model"):
            again()
    with pytest.warns(UserWarning, match="its model"):
        cbo("replay", folder, "--export", "motion.csv")


@pytest.fixture
def third_release(monkeypatch):
    """Its files, and the problem that most are of. The tracked clip names its robot's file without a folder."""
    shutil.copytree(THIRD_RELEASE, ".", dirs_exist_ok=True)
    shutil.copy(STORED / "stored_slider.py", ".")
    monkeypatch.syspath_prepend(Path.cwd())
    return cbo_envs.make_problem(importlib.import_module("stored_slider").task(), backend="mujoco")


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        (
            "cem-0-b09cdd11",
            {"optimizer": "cem", "max_evals": 40, "settings": {"population": 8, "restarts": False}},
        ),
        ("pycma-auto-0-32d291a6", {"optimizer": "pycma", "max_evals": 60}),
    ],
)
def test_a_run_of_the_third_release_is_found_by_its_command(third_release, name, arguments):
    run = cbo_bench.solve("stored_slider:task", backend="mujoco", **arguments)
    assert run.record == json.loads(Path(f"runs/stored-slider-task-{name}/run.json").read_text())
    assert third_release.cost(run.plan[None])[0] == pytest.approx(run.best_cost)
    assert run.history["evaluations"][-1] == run.record["evaluations"]


def test_a_study_of_the_third_release_is_kept_and_takes_more_seeds(third_release, no_figures):
    stored = {name: Path("study", name).read_text() for name in ("study.json", "results.csv")}
    (row,) = csv.DictReader(stored["results.csv"].splitlines())
    assert compare_again([0]).rows[0]["seconds"] == float(row["seconds"])
    assert Path("study/study.json").read_text() == stored["study.json"]
    assert [row["seed"] for row in compare_again([0, 1]).rows] == [0, 1]


def test_a_checkpoint_of_plan_goes_on(third_release):
    checkpoint = dict(np.load("plan-checkpoint.npz"))
    result = cbo_plan.plan(third_release, "cem", max_evals=200, resume=checkpoint)
    np.testing.assert_array_equal(result.history[:4], checkpoint["history"])
    assert result.cost < 0.01 * checkpoint["history"]["best_cost"][-1]


def test_an_export_replays_and_is_what_is_written_today(third_release):
    stored, model = np.load("export.npz"), third_release.task.model
    data = mujoco.MjData(model)
    for data.ctrl in stored["step_ctrl"]:
        mujoco.mj_step(model, data)
    np.testing.assert_allclose(data.qpos, stored["qpos"][-1], atol=1e-12)
    cbo_envs.export_trajectory(third_release, stored["plan"], "today.csv", rate=20)
    before, today = (np.genfromtxt(name, delimiter=",", names=True) for name in ("export.csv", "today.csv"))
    for column in before.dtype.names:
        np.testing.assert_allclose(today[column], before[column], atol=1e-12)


def test_a_policy_opens_and_its_search_goes_on(cbo, third_release):
    (folder,) = Path("runs").glob("*-policy-*")
    stored, (_, policy) = dict(np.load(folder / "policy.npz")), policies.load(folder)
    seen = np.array([0.5, 0.1, -0.2])
    output = stored["weights_0"] @ ((seen - stored["mean"]) / stored["scale"]) + stored["bias_0"]
    np.testing.assert_allclose(policy.act(seen), np.clip(stored["center"] + stored["reach"] * output, -1, 1))
    assert (policy.cost, policy.record["episodes"]) == (stored["cost"], 234)
    assert str(folder) in cbo("policy", "stored_slider:task", "--backend", "mujoco", "--max-evals", 400)
    assert cbo_envs.load_policy(folder / "policy.npz").record["episodes"] > 234


def test_tracked_clips_open_and_outlast_other_work(cbo, third_release):
    stored = json.loads(Path("tracked/step/verdict.json").read_text())
    verdict, _ = read_record(Path("tracked/step"))
    assert all(
        stored[key] == value for key, value in vars(verdict).items() if key not in ("why", "execution")
    )
    assert verdict.success and "exact sensors" in verdict.execution
    _, motion, _ = load_tracked(Path("tracked/step"))
    assert len(motion.states) == len(motion.ghosts["Clip"]) == 16
    for name in ("trajectory.npz", "motion.npz", "motion.csv"):
        clip = cbo_track.load_clip(f"tracked/step/{name}", "dog.xml")
        np.testing.assert_allclose(clip.qpos[0], motion.states[0]["qpos"], atol=1e-5)

    Path("clips/bad.csv").unlink()
    assert "another clip, robot or settings" in cbo(
        "track", "clips", "--robot", "dog.xml", "--out", "tracked", code=1
    )
    assert json.loads(Path("tracked/step/verdict.json").read_text()) == stored
    with open("tracked/summary.csv") as file:
        bad, step = csv.DictReader(file)
    assert (bad["error"][:17], float(step["body_error"])) == ("it has 13 columns", stored["body_error"])
