"""The README's picture: a kinematic walk, and the motion that Menagerie's G1 makes of it."""

import contextlib
import sys

import numpy as np

import cbo_envs
import cbo_track

FPS, SIZE, MIDDLE = 10, (440, 440), np.s_[105:375, 110:330]

clip = cbo_track.example_clip("unitree_g1")
motion = cbo_track.track(clip, progress=True)
print(motion.verdict)

model = cbo_track.Robot("unitree_g1", visuals=True).model
scene = cbo_envs.MujocoTask(model, horizon=1, num_knots=1, terminal_cost=lambda state: state.time)
start, poses = cbo_envs.make_problem(scene, backend="mujoco").start, motion.qpos[:: 50 // FPS]
with contextlib.closing(scene.renderer(*SIZE)) as renderer:
    renderer.set_camera(follow="pelvis")
    frames = [
        np.hstack([renderer.draw(start | {"qpos": qpos})[MIDDLE] for qpos in pair])
        for pair in zip(motion.clip.at(np.arange(len(poses)) / FPS), poses, strict=True)
    ]
cbo_envs.save_animation(frames, sys.argv[1] if len(sys.argv) > 1 else "g1-track.gif", FPS)
