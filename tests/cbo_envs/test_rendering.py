import copy

import gymnasium as gym
import imageio_ffmpeg
import numpy as np
import pytest
from PIL import Image

import cbo_envs
from cbo_envs.rendering import animation, gl


@pytest.mark.filterwarnings("ignore:No GL")
@pytest.mark.parametrize("env_id", ["cbo/Tunnel-v0", "cbo/DoubleCartPole-v0", "cbo/G1Humanoid-v0"])
def test_frames_follow_the_state_also_in_a_copy(env_id):
    env = gym.make(env_id, render_mode="rgb_array", width=160, height=120)
    env.reset(seed=0)
    first = env.render()
    for _ in range(3):
        env.step(env.action_space.high / 2)
    assert (first.shape, first.dtype) == ((120, 160, 3), np.uint8)
    assert (env.render() != first).any()
    np.testing.assert_array_equal(copy.deepcopy(env).render(), env.render())
    env.close()


def test_without_gl_the_g1_and_its_ghost_are_drawn_flat(monkeypatch):
    def fail(*_):
        raise OSError("no libEGL")

    monkeypatch.setattr(gl, "_open_context", fail)
    monkeypatch.delenv("MUJOCO_GL", raising=False)
    env = gym.make("cbo/G1Humanoid-v0", render_mode="rgb_array").unwrapped
    env.reset()
    with pytest.warns(UserWarning, match="install EGL"):
        red, green, blue = env.render().astype(int).transpose(2, 0, 1)
    robot, ghost = np.nonzero(blue > green + 30)[1], np.nonzero(green > red + 25)[1]
    assert len(robot) > 1000
    assert ghost.mean() > robot.mean() + 20


def test_human_mode_shows_the_frame_or_says_why_not(monkeypatch):
    import pygame

    monkeypatch.setattr("sys.platform", "linux")
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "SDL_VIDEODRIVER"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(RuntimeError, match="needs a display"):
        gym.make("cbo/Tunnel-v0", render_mode="human").reset()
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    shown, drawn = (gym.make("cbo/Tunnel-v0", render_mode=mode) for mode in ("human", "rgb_array"))
    shown.reset(seed=0), drawn.reset(seed=0)
    np.testing.assert_array_equal(
        pygame.surfarray.array3d(pygame.display.get_surface()).swapaxes(0, 1), drawn.render()
    )
    shown.close()


def test_animations_have_a_frame_for_each_moment():
    problem = cbo_envs.make_problem("double-cartpole", horizon=1, num_knots=2)
    frames = cbo_envs.render_plan(problem, np.full((2, 1), 0.5), fps=5, width=200, height=120)
    cbo_envs.save_animation(frames, "plan.gif")
    cbo_envs.save_animation(frames, "plan.mp4")
    assert (
        len(frames)
        == Image.open("plan.gif").n_frames
        == imageio_ffmpeg.count_frames_and_secs("plan.mp4")[0]
        == 6
    )
    with pytest.raises(ValueError, match=r"\.gif, \.mp4"):
        cbo_envs.save_animation(frames, "plan.avi")


def test_animated_states_are_the_rollouts_own_even_when_it_is_chaotic():
    problem = cbo_envs.make_problem("double-cartpole")
    plan = np.random.default_rng(0).uniform(-0.5, 0.5, problem.shape)
    shown = np.array([state["qpos"] for state in animation.states_at(problem, plan, fps=25)])
    np.testing.assert_array_equal(shown[::4], problem.rollout(plan).states["qpos"])
    fine = cbo_envs.make_problem("double-cartpole", num_knots=400).rollout(plan.repeat(4, axis=0))
    np.testing.assert_allclose(shown[:20], fine.states["qpos"][:20], atol=1e-5)
