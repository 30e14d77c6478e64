import contextlib
import csv
import json
import os
import sys
from concurrent.futures import CancelledError, Future
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import cbo_track
from cbo_bench.tracking import data_set, one_clip
from cbo_bench.viewer.tracked import load_tracked
from cbo_track import tracking
from cbo_track.motion import FILES

QUICK = ("--robot", "dog.xml", "--effort", 0.05)


@pytest.fixture(autouse=True)
def clips(dog_xml):
    Path("dog.xml").write_text(dog_xml)
    Path("clips").mkdir()
    qpos = cbo_track.example_clip("dog.xml", 0.6).qpos[:, [0, 1, 2, 4, 5, 6, 3, *range(7, 15)]]
    for name, table in {"a": qpos, "=b": qpos + 0.5 * np.eye(15)[0], "bad": qpos[:, :-2]}.items():
        np.savetxt(f"clips/{name}.csv", table, delimiter=",")


def summary():
    with open("all/summary.csv") as file:
        return {row["clip"]: row["outcome"] for row in csv.DictReader(file)}


def test_one_clip_is_tracked_once_and_can_be_viewed(cbo, monkeypatch):
    output = cbo("track", "clips/a.csv", *QUICK)
    assert "a, 0.6 s: tracked; bodies" in output
    assert "Its commands are targets for servos with kp" in output
    assert "of 40" in output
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
    settings, file = one_clip.Settings("dog.xml", effort=0.05), Path("clips/=b.csv")
    settings.job(settings.load_clip(file), file).save(Path("all/=b"))  # as a kill leaves it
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


@pytest.fixture
def without_search(monkeypatch):
    """For tests of folders. A motion's files hold only its fingerprint, and its verdict is a stored one."""
    verdict = json.loads((Path(__file__).parents[1] / "stored/6453871/tracked/step/verdict.json").read_text())

    def track(clip, seed, effort, **_):
        record = verdict | {"clip": clip.name, "fingerprint": tracking.fingerprint(clip, seed, effort)}

        def save(folder):
            for name in FILES:
                (folder / name).write_text(json.dumps(record))

        return SimpleNamespace(save=save)

    monkeypatch.setenv("CBO_NUM_THREADS", "1")
    monkeypatch.setattr(cbo_track, "track", track)


def motions_in(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("motion.csv")}


@pytest.mark.parametrize("other", [("other/a.csv",), ("clips/a.csv", "--start", 0.2)], ids=["clip", "start"])
def test_other_work_of_the_same_name_gets_its_own_folder_or_is_refused(cbo, without_search, other):
    Path("other").mkdir()
    Path("clips/=b.csv").rename("other/a.csv")
    cbo("track", "clips/a.csv", *QUICK)
    first = motions_in("runs")
    assert "another clip" in cbo("track", *other, *QUICK, "--out", "runs/a", code=2)
    for _ in range(2):
        assert "The motion is in runs/a-" in cbo("track", *other, *QUICK)
    assert len(motions_in("runs")) == 2
    assert first.items() < motions_in("runs").items()


def test_a_second_run_into_a_folder_keeps_its_motions_and_rows(cbo, without_search):
    cbo("track", "clips", *QUICK, "--out", "all", code=1)
    first = motions_in("all")
    Path("more").mkdir()
    Path("clips/a.csv").rename("more/c.csv")
    Path("clips/=b.csv").rename("more/a.csv")
    assert "a failed: all/a holds work on another clip" in cbo(
        "track", "more", *QUICK, "--out", "all", code=1
    )
    assert summary() == {"'=b": "tracked", "a": "tracked", "bad": "failed", "c": "tracked"}
    assert first.items() < motions_in("all").items()


@pytest.mark.parametrize("kept", ["verdict.json", "motion.csv"])
def test_leftover_checkpoints_do_not_free_a_folder(cbo, without_search, kept):
    cbo("track", "clips/a.csv", *QUICK, "--out", "one")
    for name in set(FILES) - {kept}:
        Path("one", name).unlink()
    Path("one", one_clip.CHECKPOINTS).mkdir()
    before = Path("one", kept).read_bytes()
    assert "Use another folder" in cbo("track", "clips/=b.csv", *QUICK, "--out", "one", code=2)
    assert Path("one", kept).read_bytes() == before


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_a_latin_1_name_is_tracked_and_listed(cbo, without_search):
    Path("clips/bad.csv").rename(os.fsdecode(b"clips/cass\xe9.csv"))
    Path("clips/a.csv").rename(os.fsdecode(b"clips/\xe9t\xe9.csv"))
    cbo("track", "clips", *QUICK, "--out", "all", code=1)
    assert summary() == {"'=b": "tracked", "_xe9t_xe9": "tracked", "cass_xe9": "failed"}


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [
        (KeyError("gone"), 1, "a failed: On a Dask worker: KeyError"),
        (CancelledError(), 2, "Error: The Dask cluster dropped the work"),
    ],
)
def test_an_error_on_a_cluster_is_explained(cbo, monkeypatch, error, code, message):
    def submit(*_, **__):
        future = Future()
        future.set_exception(error)
        return future

    client = SimpleNamespace(status="running", submit=submit, cancel=lambda _: None)
    monkeypatch.setattr("cbo_bench.jobs.workers.connect", lambda _: contextlib.nullcontext(client))
    assert message in cbo("track", "clips", *QUICK, "--scheduler", "stand-in", code=code)


@pytest.mark.slow
@pytest.mark.parametrize("where", ["processes", "cluster"])
def test_workers_track_a_folder(where, monkeypatch):
    from distributed import Client

    monkeypatch.setenv("CBO_NUM_THREADS", "2")
    settings = one_clip.Settings(str(Path("dog.xml").resolve()), effort=0.05)
    if where == "processes":
        data_set.track_folder(Path("clips"), Path("all"), settings)
    else:
        with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
            data_set.track_folder(Path("clips"), Path("all"), settings, scheduler=client)
    assert summary() == {"'=b": "tracked", "a": "tracked", "bad": "failed"}
    assert np.load("all/=b/trajectory.npz")["qpos"][0, 0] == pytest.approx(0.5)
