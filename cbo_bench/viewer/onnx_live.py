"""A robot's policy file, run live on plain MuJoCo, with the controls to push the robot."""

import threading

import mujoco
import viser

import cbo_track
from cbo_bench.viewer.ghost import Ghost
from cbo_bench.viewer.handling import Forces
from cbo_bench.viewer.panel import Note, PauseButton
from cbo_bench.viewer.scene import RobotScene, make_scene


class OnnxLive:
    """After the motion's end the policy goes on, for as long as it is left to."""

    def __init__(self, server: viser.ViserServer, policy: cbo_track.OnnxPolicy, outcome: str) -> None:
        self.policy, self.data = policy, mujoco.MjData(policy.model)
        self._clock, self.pause, self.restart_asked = Note(server), PauseButton(server), threading.Event()
        server.gui.add_button("Restart").on_click(lambda _: self.restart_asked.set())
        scene = make_scene(server, policy.robot.as_task(policy.name), [{"qpos": policy.start["qpos"]}])
        assert isinstance(scene, RobotScene)
        self.scene, self.forces = scene, Forces(server, scene)
        self._ghost = Ghost(server, scene.model, "Its motion", 0)
        Note(server, "Drag a body to pull it. This is the model as given, with exact sensors.", outcome)
        self.restart_asked.set()

    def tick(self) -> float:
        """Make a step unless paused. Returns the seconds until the next is due."""
        policy, data, interval = self.policy, self.data, self.policy.control_interval
        if self.restart_asked.is_set():
            self.restart_asked.clear()
            mujoco.mj_resetData(policy.model, data)
            data.qpos, data.qvel = policy.start["qpos"], policy.start["qvel"]
            policy.reset()
            self.forces.reset()
        elif self.pause.is_paused:
            return interval
        else:
            forces = self.forces.over(interval)
            data.xfrc_applied[:, :3] = 0 if forces is None else forces
            data.ctrl = policy.act(data)
            mujoco.mj_step(policy.model, data, policy.robot.hold)
        wanted, place = policy.qpos[min(policy.frame, len(policy.qpos) - 1)].copy(), policy.robot.root[:2]
        wanted[place] = data.qpos[place]
        self.scene.show({"qpos": data.qpos})
        self._ghost.show(wanted)
        self._clock.write(
            f"Time {data.time:.1f} s. The motion lasts {(len(policy.qpos) - 1) * interval:.1f} s."
        )
        return interval
