import csv
import json
from pathlib import Path

import numpy as np
import pytest

import cbo_track
from cbo_bench.tracking import data_set, jobs
from cbo_bench.viewer.tracked import load_tracked

QUICK = ("--robot", "dog.xml", "--effort", 0.05)


@pytest.fixture(autouse=True)
def clips(dog_xml):
    Path("dog.xml").write_text(dog_xml)
    Path("clips").mkdir()
    jobs.Settings.load_robot.cache_clear()
    qpos = cbo_track.example_clip("dog.xml", 0.6).qpos[:, [0, 1, 2, 4, 5, 6, 3, *range(7, 15)]]
    for name, table in {"a": qpos, "=b": qpos + 0.5 * np.eye(15)[0], "bad": qpos[:, :-2]}.items():
        np.savetxt(f"clips/{name}.csv", table, delimiter=",")


def summary():
    with open("all/summary.csv") as file:
        return {row["clip"]: row["outcome"] for row in csv.DictReader(file)}


def test_one_clip_is_tracked_once_and_can_be_viewed(cbo, monkeypatch):
    output = cbo("track", "clips/a.csv", *QUICK)
    assert "a, 0.6 s: tracked; bodies" in output
    assert "front_left_hip has a torque motor, and gets a servo with kp" in output
    assert json.loads(Path("runs/a/verdict.json").read_text())["success"]
    _, motion, _ = load_tracked(Path("runs/a"))
    assert motion.ghosts["Clip"].shape == (31, 15)
    np.testing.assert_allclose(motion.ghosts["Clip"][-1], motion.states[-1]["qpos"], atol=0.2)

    monkeypatch.delattr(cbo_track, "track")
    assert "tracked; bodies" in cbo("track", "clips/a.csv", *QUICK)
    assert "another clip" in cbo("track", "clips/=b.csv", *QUICK, "--out", "runs/a", code=2)
    assert "its own clip" in cbo("track", "runs/a/motion.csv", *QUICK, "--out", "runs/a", code=2)


@pytest.mark.parametrize("flag", ["--fps", "--start", "--end"])
def test_the_example_refuses_flags_that_it_would_ignore(cbo, flag):
    assert "are for a clip's file" in cbo("track", "example", *QUICK, flag, 1, code=2)


def test_a_folder_goes_past_a_bad_clip_and_redoes_only_what_is_missing(cbo, monkeypatch):
    monkeypatch.setenv("CBO_NUM_THREADS", "1")
    output = cbo("track", "clips", *QUICK, "--out", "all", code=1)
    assert "bad failed: it has 13 columns" in output
    assert "2 of 3 clips are tracked" in output
    assert summary() == {"'=b": "tracked", "a": "tracked", "bad": "failed"}
    written = Path("all/a/trajectory.npz").stat().st_mtime_ns
    Path("all/=b/verdict.json").unlink()
    Path("all/=b", jobs.CHECKPOINTS).mkdir()  # as a kill leaves it
    Path("clips/bad.csv").unlink()
    assert "Tracking 1 clips" in cbo("track", "clips", *QUICK, "--out", "all")
    assert Path("all/a/trajectory.npz").stat().st_mtime_ns == written


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--box", "1,2"), "three half-sizes"),
        (("--start", 2, "--end", 1), "--end must be after --start"),
        (("--start", 5), "the clip lasts 0.6 s"),
        (("--fps", 0), "--fps"),
        (("--out", "dog.xml"), "is a file"),
    ],
)
def test_bad_flags_are_named(cbo, flags, cause):
    assert cause in cbo("track", "clips/a.csv", *QUICK, *flags, code=2)
    assert not Path("runs").exists()


@pytest.mark.slow
@pytest.mark.parametrize("where", ["processes", "cluster"])
def test_workers_track_a_folder(where, monkeypatch):
    from distributed import Client

    monkeypatch.setenv("CBO_NUM_THREADS", "2")
    settings = jobs.Settings(str(Path("dog.xml").resolve()), effort=0.05)
    if where == "processes":
        data_set.track_folder(Path("clips"), Path("all"), settings)
    else:
        with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
            data_set.track_folder(Path("clips"), Path("all"), settings, scheduler=client)
    assert summary() == {"'=b": "tracked", "a": "tracked", "bad": "failed"}
    assert np.load("all/=b/trajectory.npz")["qpos"][0, 0] == pytest.approx(0.5)
