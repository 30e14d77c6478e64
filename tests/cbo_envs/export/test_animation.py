import sys

import imageio_ffmpeg
import numpy as np
import pytest
from PIL import Image

import cbo_envs
from cbo_envs.export import animation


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


@pytest.mark.parametrize(
    ("frames", "options", "message"),
    [
        ([], {}, "one or more images"),
        ([np.zeros((4, 4, 3), np.uint8), np.zeros((2, 2, 3), np.uint8)], {}, "same size"),
        ([np.zeros((4, 4, 3), np.uint8)], {"fps": 1e9}, "at most 1000"),
        ([np.zeros((4, 4, 3), np.uint8)], {"fps": 1e-9}, "0.01 or more"),
        ([np.zeros((4, 4, 3), np.uint8)], {"camera": "side"}, "to render_plan"),
    ],
)
def test_frames_that_make_no_file_are_refused(frames, options, message):
    with pytest.raises(ValueError, match=message):
        cbo_envs.save_animation(frames, "plan.gif", **options)


def test_a_task_with_its_own_picture_has_no_cameras_and_long_plans_have_a_limit():
    problem = cbo_envs.make_problem("tunnel")
    with pytest.raises(ValueError, match="need a MuJoCo model"):
        cbo_envs.render_plan(problem, problem.x0, follow="point")
    with pytest.raises(ValueError, match="25,001 frames; the limit is 20,000"):
        cbo_envs.render_plan(problem, problem.x0, fps=1000, width=16, height=16)


def test_an_mp4_of_odd_size_and_a_failing_encoder(tmp_path, monkeypatch):
    frames = [np.full((33, 17, 3), 200, np.uint8)] * 3
    cbo_envs.save_animation(frames, "plan.mp4")
    written = (tmp_path / "plan.mp4").read_bytes()
    assert imageio_ffmpeg.count_frames_and_secs("plan.mp4")[0] == 3
    monkeypatch.setattr(
        imageio_ffmpeg, "get_ffmpeg_exe", lambda: sys.executable
    )  # refuses ffmpeg's arguments
    with pytest.raises(OSError, match="ffmpeg could not write"):
        cbo_envs.save_animation(frames, "plan.mp4")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [written]


def test_a_gif_keeps_the_colour_of_a_small_goal():
    frame = np.random.default_rng(0).integers(60, 140, (200, 200, 3), np.uint8)
    frame[0, 0] = 0, 200, 60
    cbo_envs.save_animation([frame], "plan.gif")
    assert Image.open("plan.gif").convert("RGB").getpixel((0, 0)) == pytest.approx((0, 200, 60), abs=10)
