"""Each benchmark runs to its table, at a tiny size. No figure is judged."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import typer

import cbo_bench
import cbo_track
from benchmarks import (
    bbob,
    constraints,
    contacts,
    control,
    feedback,
    gallery,
    hands,
    niching,
    policies,
    retargeting,
    robots,
    routes,
    spreads,
    tracking,
)
from tests.cbo_track.bvh_writer import walk, write_bvh

RAIL = """
<mujoco>
  <worldbody><body><joint name="x" type="slide" axis="1 0 0"/><geom size="0.1" mass="1"/></body></worldbody>
  <actuator><position joint="x" kp="20" ctrlrange="-1 1"/></actuator>
</mujoco>
"""


@pytest.mark.slow
def test_bbob_and_that_it_resumes(monkeypatch, capsys):
    monkeypatch.setattr(bbob, "EVALUATIONS_PER_DIMENSION", 30)
    monkeypatch.setattr(bbob, "CBX_GRID", bbob.CBX_GRID[:2])
    monkeypatch.setattr(bbob, "METHODS", {"pycma": bbob.METHODS["pycma"]})
    monkeypatch.setattr(bbob, "SLOW_METHODS", {})
    bbob.main(Path("bbob"), [2])
    table = capsys.readouterr().out
    assert len(re.findall(r"^\| (pycma|CBXpy).*?( \| \d+%){6} \|$", table, re.MULTILINE)) == 2
    monkeypatch.delattr(bbob, "_error")
    bbob.main(Path("bbob"), [2])
    assert capsys.readouterr().out == table


@pytest.mark.slow
@pytest.mark.parametrize("name", control.SCENARIOS)
def test_control(name, monkeypatch, capsys):
    scenario = control.SCENARIOS[name]
    monkeypatch.setattr(
        control, "SCENARIOS", {name: dataclasses.replace(scenario, seconds=4 * scenario.interval)}
    )
    monkeypatch.setattr(control, "OPTIMIZERS", control.OPTIMIZERS[:1])
    control.main(1)
    assert re.search(r"cbo-adaptive +[01]/1( +[\d.]+ ms){3}", capsys.readouterr().out)


@pytest.mark.slow
def test_feedback(capsys):
    feedback.main(["g1-walk"], plans=1, runs=1, mpc_runs=1, max_evals=1500)
    assert re.search(r"g1-walk +(0 of 1|1 of 1 +\d+% +\d+%)", capsys.readouterr().out)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "smaller", "arguments", "expected"),
    [
        (
            constraints,
            {"BUDGET": 400, "WEIGHTS": (30,), "TASKS": {"point": constraints.TASKS["point"]}},
            (1, 1),
            "point",
        ),
        (routes, {"BUDGET": 3600, "RESTARTS": 2}, (1, 1), "cbo-polarized"),
        (niching, {"FUNCTIONS": {1104: ("Himmelblau", 2)}}, (1, 1000), "Himmelblau"),
        (spreads, {"BUDGET": 100, "ROBOTS": spreads.ROBOTS[:1], "SPREADS": (0.1,)}, (1,), "spot"),
        (hands, {"SECONDS": 0.1, "BUDGET": 100}, (1,), "Planning takes"),
        (
            policies,
            {"SECONDS": {"Hopper-v5": 0.5}, "EPISODES": 1, "OPTIMIZERS": ()},
            (None, 1, 1, 0),
            "ARS on",
        ),
        (
            contacts,
            {
                "SCENES": dict(list(contacts.SCENES.items())[:1]),
                "SEARCHED_TASKS": ["hopper-goal"],
                "PLANS": 16,
            },
            (Path(), 1),
            "Searching hopper-goal",
        ),
    ],
    ids=lambda value: getattr(value, "__name__", "").rpartition(".")[2],
)
def test_the_others(module, smaller, arguments, expected, monkeypatch, capsys):
    for name, value in smaller.items():
        monkeypatch.setattr(module, name, value)
    module.main(*arguments)
    assert expected in capsys.readouterr().out


@pytest.mark.slow
def test_tracking(dog_xml, capsys):
    Path("dog.xml").write_text(dog_xml)
    clip = cbo_track.example_clip(cbo_track.Robot("dog.xml"), seconds=0.6)
    Path("clips").mkdir()
    np.savetxt("clips/walk.csv", clip.qpos[:, [0, 1, 2, 4, 5, 6, 3, *range(7, 15)]], delimiter=",")
    tracking.main(Path("clips"), "dog.xml", 0.05)
    assert re.search(r"Plain CEM +[01] of 1", capsys.readouterr().out)


@pytest.mark.slow
def test_retargeting(capsys):
    write_bvh("walk.bvh", walk())
    Path("empty.bvh").touch()
    retargeting.main(Path(), ["unitree_h1"])
    assert re.search(r"(?s)Refused: empty.bvh.*Mean or worst +[\d.]+°", capsys.readouterr().out)


@pytest.mark.slow
def test_gallery():
    cbo_bench.compare(
        cbo_bench.Study(tasks=["tunnel"], optimizers=["cem"], seeds=[0], max_evals=256), "study"
    )
    gallery.main(Path("study"), Path("gallery.png"))
    frames = np.asarray(PIL.Image.open("gallery.png"))[:, gallery.LABEL_WIDTH :]
    assert frames.shape[:2] == (gallery.HEIGHT, gallery.FRAMES * gallery.WIDTH) and frames.std() > 10


@pytest.mark.slow
def test_robots(capsys):
    scenes = [f"mujoco_menagerie/{name}/scene.xml" for name in robots.MENAGERIE]
    for file in map(Path, [*scenes, "dm_control/suite/rail.xml"]):
        file.parent.mkdir(parents=True)
        file.write_text(RAIL)
    robots.main(Path(), ["rail"], repeats=1)
    assert "1 of 1 run on simd" in capsys.readouterr().out
    with pytest.raises(typer.BadParameter, match="rial: choose from"):
        robots.main(Path(), ["rial"])
