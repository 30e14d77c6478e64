"""Outputs are checked before any work: the tasks and runs that are named here do not even exist."""

import os
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import mujoco.viewer
import pytest

import cbo_envs
from cbo_bench.cli import demo

WRITERS = [("mpc none --out", ".gif"), ("replay none --out", ".gif"), ("replay none --export", ".csv")]


@pytest.mark.parametrize(("command", "suffix"), WRITERS)
def test_a_file_that_cannot_be_written_is_refused_first(cbo, command, suffix):
    Path(f"folder{suffix}").mkdir()
    Path("file").touch()
    assert "is a folder" in cbo(*command.split(), f"folder{suffix}", code=2)
    assert "is a folder" in cbo(*command.split(), ".", code=2)
    assert "file is a file" in cbo(*command.split(), f"file/new/a{suffix}", code=2)
    assert "cannot write" in cbo(*command.split(), "a" * 300 + suffix, code=2)
    assert sorted(path.name for path in Path().rglob("*")) == ["file", f"folder{suffix}"]


def test_the_default_video_is_checked_too(cbo):
    Path("plan.csv").touch()
    Path("replay.gif").mkdir()
    assert "replay.gif is a folder" in cbo("replay", "plan.csv", code=2)


def test_a_missing_encoder_is_named_first(cbo, monkeypatch):
    monkeypatch.setitem(sys.modules, "imageio_ffmpeg", None)
    assert "video extra" in cbo("mpc", "none", "--out", "a.mp4", code=2)


def test_macos_is_told_of_its_launcher(cbo, monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    assert "mjpython -m cbo_bench replay" in cbo("replay", "none", "--viewer", code=2)
    monkeypatch.setattr(mujoco.viewer, "_MJPYTHON", object())
    assert "No plan at none" in cbo("replay", "none", "--viewer", code=2)


def test_a_tilde_is_the_home_folder(cbo, toy, tmp_path, monkeypatch):
    home = tmp_path / "home"
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("USERPROFILE", str(home))
    cbo(
        "solve",
        toy,
        "--optimizer=pycma",
        "--strategy=whole",
        "--population=8",
        "--max-evals=17",
        "--out=~/run",
    )
    cbo("replay", "~/run", "--export=~/new/motion.csv", "--out=~/videos/motion.gif", "--fps=5")
    assert all((home / file).is_file() for file in ("run/plan.csv", "new/motion.csv", "videos/motion.gif"))
    for command in ("report ~/none", "compare ~/none.toml", "solve tunnel --warm-start=~/none.csv"):
        assert str(home / "none") in cbo(*command.split(), code=2)
    assert not Path("~").exists()


@pytest.mark.parametrize(
    ("marker", "output"),
    [
        ("verdict.json", "--export job/motion.csv"),
        ("verdict.json", "--export job/trajectory.npz"),
        ("policy.json", "--export job/policy.npz"),
        ("request.json", "--export job/checkpoint.npz"),
        ("summary.csv", "--export job/summary.csv"),
        ("study.json", "--out job/pictures/task/cem-0123abcd.gif"),
        ("demo-walk.gif", "--out job/demo-walk.gif"),
    ],
)
def test_no_output_replaces_a_file_of_a_stored_job(cbo, marker, output):
    flag, file = output.split()
    Path(file).parent.mkdir(parents=True)
    Path(file).touch()
    Path("job", marker).touch()
    assert "would overwrite" in cbo("replay", "none", flag, file, code=2)


@pytest.mark.parametrize("marker", ["verdict.json", "summary.csv", "run.json", "policy.json", "motions.json"])
def test_a_folder_takes_no_job_of_another_kind(cbo, marker):
    Path("job").mkdir()
    Path("job", marker).touch()
    for command in ("solve tunnel", "policy tunnel", "solve tunnel --count 2", "compare demo"):
        assert marker in cbo(*command.split(), "--out", "job", code=2)
    assert [path.name for path in Path("job").iterdir()] == [marker]


@pytest.mark.long
def test_the_demo_succeeds_and_its_page_leads_to_what_it_made(cbo):
    assert "tracked" in cbo("demo", "--out", "tour")
    page = Path("tour/demo.html").read_text()
    targets = re.findall(r'(?:src|href)="(?!data:)(.*?)"', page)
    assert len(targets) == 3 and all(Path("tour", target).is_file() for target in targets)
    assert sum(map(int, re.findall(r"<td>(\d) of 7", page))) >= 14


def test_the_demo_keeps_another_clips_result(monkeypatch):
    saved = []
    motion = SimpleNamespace(fingerprint="0123456789", verdict=None, save=saved.append)
    monkeypatch.setattr("cbo_track.track", lambda *_, **__: motion)
    monkeypatch.setattr("cbo_track.Robot", lambda *_: None)
    monkeypatch.setattr("cbo_track.example_clip", lambda *_, **__: None)
    Path("demo-clip").mkdir()
    for fingerprint in ("0123456789", "another"):
        Path("demo-clip/verdict.json").write_text(f'{{"fingerprint": "{fingerprint}"}}')
        demo._track(cbo_envs.make_problem("double-cartpole"), Path())
    assert saved == [Path("demo-clip"), Path("demo-clip-01234567")]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_names_need_not_be_utf_8(cbo, slider, no_figures):
    name = os.fsdecode(b"caf\xe9")
    Path(name).mkdir()
    for file in Path().glob("slider*"):
        file.rename(Path(name, file.name))
    Path(name, "slider.py").rename(Path(name, f"{name}.py"))
    flags = ("--optimizer", "pycma", "--seeds", 0, "--max-evals", 20, "--backend", "mujoco")
    cbo("compare", "--task", f"{name}/{name}.py:task", *flags, "--out", f"{name}/study")
    cbo("replay", next(Path(name, "study/runs").iterdir()), "--export", f"{name}.csv")
    assert "caf" in Path(name, "study/results.csv").read_text("utf-8")
