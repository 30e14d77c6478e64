"""Outputs are checked before any work: the tasks and runs that are named here do not even exist."""

import sys
from pathlib import Path

import mujoco.viewer
import pytest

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
