import importlib.metadata
import re
from pathlib import Path

import pytest


def test_version_and_short_help(cbo):
    assert importlib.metadata.version("cbo-robotics") in cbo("--version")
    assert "solve" in cbo("-h")


@pytest.mark.parametrize("command", ["solve", "compare", "report", "replay", "check", "list", "mpc"])
def test_a_command_that_may_import_says_so(cbo, command):
    assert re.search(r"code\s+runs|runs\s+their\s+code", cbo(command, "-h"))


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("Tunnel", r"outside_penalty +\d"),
        ("double-cartpole", r"robust\.samples +8"),
        ("cem", r'covariance +"diagonal"'),
        ("pycma", r"diagonal +false"),
        ("evosax:SNES", r"std_init +1"),
    ],
)
def test_list_shows_keys_with_their_defaults(cbo, name, row):
    assert re.search(row, cbo("list", name))


def test_check_says_what_a_long_run_needs(cbo, slider, monkeypatch):
    monkeypatch.setattr("cbo_bench.cli.inspecting.TIMING_SECONDS", 0.01)
    output = cbo("check", slider, "--backend", "mujoco", "--set", "horizon=1", "--set", "num_knots=6")
    facts = (
        "6 knots × 1 controls",
        "nv 1",
        "not the model's 0.01 s; 102 steps",
        "mujoco, in float64",
        "rollouts/s",
    )
    assert all(fact in output for fact in (*facts, "0.09: terminal 0.09"))


def test_check_says_when_float32_cannot_run_a_model(cbo, slider, monkeypatch):
    monkeypatch.setattr("cbo_bench.cli.inspecting.TIMING_SECONDS", 0.01)
    assert "Precision" not in cbo("check", slider)
    ice = (
        '<default><geom friction="0.01"/></default><worldbody><geom type="plane" size="1 1 1" pos="0 0 -1"/>'
    )
    Path("slider.xml").write_text(Path("slider.xml").read_text().replace("<worldbody>", ice))
    assert "simd32 runs this model in float64, at half its speed. A friction pyramid" in cbo("check", slider)
    assert "simd32, in float64" in cbo("check", slider, "--backend", "simd32")


def test_solve_says_that_it_stopped_by_itself_unless_a_budget_is_given(cbo, toy):
    command = "solve", toy, "--set", "horizon=2", "--set", "num_knots=20"
    assert "more rollouts would gain little" in cbo(*command, "--out", "own")
    assert "gain little" not in cbo(*command, "--max-evals", 2000, "--out", "given")
    assert "differs in may_stop" in cbo(*command, "--max-evals", 20_000, "--out", "own", code=2)
