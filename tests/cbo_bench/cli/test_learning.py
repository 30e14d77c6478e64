"""`cbo policy CLIP`, and what plays its folder."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest

import cbo_track
from cbo_track import tracking
from cbo_track.learning import learned, learning


@pytest.fixture
def clip_file(dog_xml, monkeypatch):
    Path("dog.xml").write_text(dog_xml)
    walk = cbo_track.example_clip("dog.xml", 1.0).qpos
    np.savetxt("walk.csv", np.hstack([walk[:, [0, 1, 2, 4, 5, 6, 3]], walk[:, 7:]]), delimiter=",")
    monkeypatch.setattr(tracking, "track", functools.partial(tracking.track, effort=0.2))
    monkeypatch.setattr(
        learned, "judge_policy", functools.partial(learned.judge_policy, changes={"samples": 3})
    )
    monkeypatch.setattr(learning, "WORLDS", learning.TRIAL_WORLDS)
    return "walk.csv"


def test_a_policy_is_trained_resumed_judged_and_viewed(cbo, clip_file, monkeypatch):
    from cbo_bench.cli import view
    from cbo_bench.viewer.server import serving

    command = ("policy", clip_file, "--robot", "dog.xml", "--out", "out")
    output = cbo(*command, "--seconds", 0.1)
    assert "holds; stays up 3 of 3" in output
    assert "front_left_knee" in output
    first, content = json.loads(Path("out/verdict.json").read_text()), Path("out/policy.onnx").read_bytes()
    assert (first["success"], first["executes"], len(first["joints"])) == (True, 1, 8)
    assert 0 < first["joint_error"] < 0.2
    assert "It fails if trunk is" in Path("out/report.html").read_text()

    monkeypatch.setattr(tracking, "track", None)  # the plan is kept
    Path("out/verdict.json").unlink()  # as after a kill
    Path("out/policy.onnx").unlink()
    cbo(*command, "--seconds", 0.1)
    assert Path("out/policy.onnx").read_bytes() == content
    cbo(*command, "--seconds", first["seconds"] + 0.1)
    assert json.loads(Path("out/verdict.json").read_text())["steps"] > first["steps"]
    assert "another clip, robot or settings" in cbo(*command, "--seed", 1, code=2)
    assert "out" in cbo("track", clip_file, "--robot", "dog.xml", "--out", "out", code=2)

    assert "stays up 2 of 2" in cbo("replay", "out", "--perturb", "samples=2")
    other_order = ("replay", "out/isaac-order/policy.onnx", "--perturb", "samples=2")
    assert "Add --robot" in cbo(*other_order, code=2)
    assert "stays up 0 of 2" in cbo(*other_order, "--robot", "dog.xml", "--perturb", "start_noise=5", code=1)

    with serving("test", 0) as server:
        live = view.onnx_page(Path("out"), None).fill(server)
        places = []
        for strength in (0, 100):
            live.restart_asked.set()
            live.tick()
            live.forces.strength.value = strength
            live.forces.push(1)
            for _ in range(15):
                live.tick()
            places.append(live.data.qpos[:2].copy())
    assert live.data.time == pytest.approx(0.3)
    assert np.linalg.norm(places[1] - places[0]) > 0.02


def test_a_clip_that_tracking_loses_exits_with_1_and_frees_its_folder(cbo, clip_file):
    rows = np.loadtxt(clip_file, delimiter=",")
    rows[:, 2] += 0.6 * np.sin(np.linspace(0, np.pi, len(rows)))
    clip = cbo_track.Clip(cbo_track.Robot("dog.xml"), rows[:, [0, 1, 2, 6, 3, 4, 5, *range(7, 15)]], 10)
    np.savez("hover.npz", qpos=clip.qpos, fps=20)
    assert "no plan to learn from" in cbo(
        "policy", "hover.npz", "--robot", "dog.xml", "--up", "z", "--out", "out", code=1
    )
    assert [path.name for path in Path("out").iterdir()] in ([], [".lock"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["walk.csv"], "needs --robot"),
        (["walk.csv", "--robot", "dog.xml", "--seconds", "0"], "--seconds"),
        (["walk.csv", "--robot", "dog.xml", "--form", "mlp"], "are for a task"),
        (["tunnel", "--start", "1"], "are for a clip"),
        (["none.csv", "--robot", "dog.xml"], "none.csv"),
        (["walk.csv", "--robot", "dog.xml", "--out", "."], "already holds report.html"),
    ],
)
def test_bad_input_is_refused_before_any_work(cbo, clip_file, monkeypatch, arguments, message):
    monkeypatch.setattr(tracking, "track", None)
    Path("report.html").write_text("mine")
    assert message in cbo("policy", *arguments, code=2)
