"""The pages' logic, on a real server with no browser."""

import socket
from pathlib import Path
from types import SimpleNamespace

import mujoco
import numpy as np
import psutil
import pytest

pytest.importorskip("viser")

import cbo_envs
from cbo_bench import names
from cbo_bench.cli import view
from cbo_bench.cli.flags import TaskFlags
from cbo_bench.viewer import loop, rollouts
from cbo_bench.viewer.handling import Forces
from cbo_bench.viewer.plant import Plant
from cbo_bench.viewer.scene import RobotScene
from cbo_bench.viewer.server import serving


def test_it_listens_on_loopback_only_and_shares_nothing(server, monkeypatch):
    listening = [c.laddr for c in psutil.Process().net_connections() if c.status == psutil.CONN_LISTEN]
    assert [address.ip for address in listening if address.port == server.get_port()] == ["127.0.0.1"]
    monkeypatch.setattr("viser._viser.ViserTunnel", lambda *_: pytest.fail("a relay was asked for"))
    assert server.request_share_url() is None


def test_a_busy_port_is_refused_if_named_and_else_passed_over(cbo, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        assert f"Cannot listen on port {port}" in cbo("view", "tunnel", "--port", port, code=2)
        monkeypatch.setattr("cbo_bench.viewer.server.FIRST_PORT", port)
        with serving("test", None) as server:
            assert server.get_port() > port


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("tunel", "Did you mean 'tunnel'"),
        ("runs/none", "No plan at runs/none"),
        ("plan.csv --optimizer cem", "for a live task"),
        ("tunnel --interval 0", "--interval"),
    ],
)
def test_bad_input_is_named(cbo, arguments, message):
    assert message in cbo("view", *arguments.split(), code=2)


def test_an_empty_folder_does_not_hide_a_task():
    Path("tunnel").mkdir()
    assert not view.is_a_run("tunnel")
    Path("tunnel/plan.csv").touch()
    assert view.is_a_run("tunnel")


def test_nothing_runs_while_no_tab_is_open(monkeypatch):
    tabs, ticks = iter([{}, {0: "tab"}, {}, {}, {1: "tab"}]), []
    monkeypatch.setattr(loop, "WAIT_FOR_A_TAB", 0)
    with pytest.raises(StopIteration):
        loop.run_while_watched(SimpleNamespace(get_clients=tabs.__next__), lambda: ticks.append(1) or 0)
    assert len(ticks) == 2


def plain_mujoco(controls, push=0.0):
    """The puck's position after each physics step."""
    model = mujoco.MjModel.from_xml_path("puck.xml")
    data, positions = mujoco.MjData(model), []
    data.xfrc_applied[1, 0] = push
    for control in controls:
        data.ctrl = control
        mujoco.mj_step(model, data)
        positions.append(data.qpos.copy())
    return np.array(positions)


def test_the_slider_shows_the_stored_plan_at_that_time(server, puck):
    Path("plan.csv").write_text("u0,u1\n1,0\n0,2\n-3,0\n0,0\n")
    player = view.player_page(Path("plan.csv"), TaskFlags(puck)).fill(server)
    player.slider.value = 0.5
    player.seek(SimpleNamespace(client="a tab"))
    player.tick()
    expected = plain_mujoco(np.repeat([(1, 0), (0, 2), (-3, 0)], 10, axis=0))[24]
    np.testing.assert_allclose(player.scene.frames[1].position[:2], expected)


def test_the_plant_is_plain_mujoco_and_keeps_a_push_from_the_controller(puck):
    task = names.load_task(names.task_name(puck)).replace(x0=np.ones((4, 2)))
    plant = Plant(task, 0.04, 0)
    for _ in range(3):
        plant.step(np.array([0.0, 1.0]), np.array([(0, 0, 0), (2.0, 0, 0), (0, 0, 0)]))
    np.testing.assert_allclose(plant.state["qpos"], plain_mujoco([(0, 1)] * 6, push=2)[-1])
    assert not plant.state["xfrc_applied"].any()


def test_a_drawn_rollout_is_where_the_plan_leads(puck):
    problem = cbo_envs.make_problem(names.load_task(names.task_name(puck)), backend="mujoco")
    path = rollouts.paths(problem, np.ones((4, 2)), rollouts.tips(problem.task.model))
    np.testing.assert_allclose(path[1:, 0, :2], plain_mujoco(np.ones((38, 2)))[1::2])


def test_the_live_robot_obeys_each_control(server, puck):
    control = view.Control("cem", 0.1, {"population": 16})
    live = view.live_page(puck, 0, "mujoco", {}, control).fill(server)

    def position_after(ticks):
        for _ in range(ticks):
            live.tick()
        return live.scene.frames[1].position[:2].copy()

    assert position_after(15) == pytest.approx([0.6, 0], abs=0.1)
    live.goals.handles[0].position = (0.6, -0.5, 0)
    assert position_after(15) == pytest.approx([0.6, -0.5], abs=0.1)

    live.pause.set(True)
    assert (position_after(1) == position_after(2)).all()
    live.reset_asked.set()
    assert position_after(1).tolist() == [0, 0]
    assert live.goals.handles[0].position.tolist() == [0.6, 0, 0]

    # With no cost on the distance it stays put, also under another optimizer, until it is pushed.
    live.weights["<b>distance</b>"].value = 0
    live.pause.set(False)
    before, first_controller = position_after(1), live.controller
    live.optimizer.value = "mppi"
    assert position_after(5) == pytest.approx(before, abs=0.15)
    assert live.controller is not first_controller

    # One that fails in its first step leaves the working one in charge.
    working = live.controller
    live._make_controller = lambda name: SimpleNamespace(act=lambda state: 1 / 0)
    live.optimizer.value = "cbo"
    live.tick()
    assert (live.controller, live.optimizer.value) == (working, "mppi")

    live.forces.strength.value = 20
    live.forces.push(-1)
    assert position_after(4)[0] < -0.5


def test_a_pulled_body_comes_to_rest_at_the_pointer(server, puck):
    task = names.load_task(names.task_name(puck))
    plant = Plant(task, 0.1, 0)
    scene = RobotScene(server, task, [plant.state])
    forces = Forces(server, scene)
    forces.drag(1, SimpleNamespace(phase="start", start_position=(0.1, 0, 0), end_position=(0.1, 0.5, 0)))
    for _ in range(25):
        plant.step(np.zeros(2), forces.over(0.1))
        scene.show(plant.state)
    assert [*plant.state["qpos"], *plant.state["qvel"]] == pytest.approx([0, 0.5, 0, 0], abs=0.01)


def test_an_ended_episode_waits_for_a_reset(server, puck):
    ending = "num_knots=4, terminate=lambda state: state.time > 0.15,"
    Path("puck.py").write_text(Path("puck.py").read_text().replace("num_knots=4,", ending))
    live = view.live_page(puck, 0, "mujoco", {}, view.Control("cem", 0.1, {"population": 16})).fill(server)
    for _ in range(4):
        live.tick()
    assert ("terminate" in live.plant.ending, live.plant.time) == (True, pytest.approx(0.2))
    live.reset_asked.set()
    live.tick()
    assert (live.plant.ending, live.plant.time) == (None, pytest.approx(0.1))
