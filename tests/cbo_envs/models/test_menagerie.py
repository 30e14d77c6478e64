"""Robots by name. Nothing here opens a connection."""

import shutil
import urllib.error
import urllib.request
from pathlib import Path

import mujoco_menagerie
import numpy as np
import pytest

import cbo_envs
from cbo_bench.cli import inspecting
from cbo_envs.models import menagerie
from cbo_envs.models.model_files import load_model

BALL = '<mujoco><worldbody><geom name="ball" size="1"/></worldbody></mujoco>'


@pytest.fixture
def requests(monkeypatch, tmp_path):
    """A machine with no robots and no network. The list gets each request."""
    made = []

    def unreachable(url, timeout):
        made.append(url)
        raise urllib.error.URLError("Network is unreachable")

    monkeypatch.delenv("MENAGERIE_ROOT")
    monkeypatch.setenv("MENAGERIE_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(urllib.request, "urlopen", unreachable)
    monkeypatch.setattr("time.sleep", lambda _: None)
    return made


def test_a_task_takes_a_name():
    task = cbo_envs.MujocoTask(
        "unitree_go1", horizon=1, num_knots=2, keyframe="home", terminal_cost=lambda s: 0
    )
    np.testing.assert_array_equal(task.x0[0], [0, 0.9, -1.8] * 4)


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("unitree_go1", "unitree_go1/scene.xml"),
        ("Unitree-Go1", "unitree_go1/scene.xml"),
        ("unitree_g1", "unitree_g1/scene_mjx.xml"),
        ("unitree_g1/scene.xml", "unitree_g1/scene.xml"),
        ("unitree_g1/scene_with_hands", "unitree_g1/scene_with_hands.xml"),
        ("leap_hand", "leap_hand/scene_left.xml"),
    ],
)
def test_a_name_gives_a_scene(name, file):
    assert menagerie.locate(Path(name)) == mujoco_menagerie.Cache().root / file


@pytest.mark.parametrize("name", ["unitree_go1", "unitree_go1/scene.xml"])
def test_a_file_wins_over_a_name(name, requests):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(BALL)
    assert load_model(name).geom(0).name == "ball"


@pytest.mark.parametrize("name", ["./unitree_go1", "unitree_go1", "unitree_go1/scene"])
def test_the_users_copy_of_a_robot_wins_over_its_name(name, requests):
    Path("unitree_go1").mkdir()
    Path("unitree_go1/scene.xml").write_text(BALL)
    assert load_model(name).geom(0).name == "ball"
    shutil.move("unitree_go1/scene.xml", "unitree_go1/mine.xml")
    with pytest.raises(FileNotFoundError, match=r"mine\.xml"):
        load_model(name)


def test_a_folder_of_results_does_not_hide_a_robot():
    Path("unitree_go1").mkdir()
    Path("unitree_go1/plan.csv").touch()
    assert menagerie.locate(Path("unitree_go1")).is_file()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("unitre_go1", "Did you mean 'unitree_go1'"),
        ("unitre_go1/scene.xml", "Did you mean 'unitree_go1'"),
        ("unitree_go1/scen.xml", "Did you mean 'scene.xml'"),
        ("robot.xml", r"No model file at robot\.xml\.$"),
    ],
)
def test_a_wrong_name_gets_the_nearest(name, message):
    with pytest.raises(FileNotFoundError, match=message):
        load_model(name)


def test_with_no_network_three_tries_end_in_advice(requests):
    with pytest.raises(FileNotFoundError, match=r"Network is unreachable.*export MENAGERIE_ROOT="):
        load_model("unitree_go1")
    assert len(requests) == 3


def test_a_root_without_the_robot_is_named(requests, monkeypatch, tmp_path):
    monkeypatch.setenv("MENAGERIE_ROOT", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="not found under MENAGERIE_ROOT"):
        load_model("unitree_go1")
    assert not requests


def test_a_downloaded_robot_needs_no_network(requests):
    folder = mujoco_menagerie.Cache().model_path(mujoco_menagerie.get("unitree_go1"))
    folder.mkdir(parents=True)
    (folder / ".complete").touch()
    (folder / "scene.xml").write_text(BALL)
    assert load_model("unitree_go1").ngeom == 1


def test_lists_download_nothing(requests, capsys):
    inspecting.print_names()
    inspecting.print_keys("unitree-g1-walk")
    printed = capsys.readouterr().out
    assert "go1-trot" in printed and "speed" in printed and not requests
