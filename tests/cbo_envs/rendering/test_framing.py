"""What the camera sees, by the pixels of a red robot and a green goal."""

import mujoco
import numpy as np
import pytest
from PIL import Image

import cbo_envs

pytestmark = pytest.mark.filterwarnings("ignore:No GL")

SCENE = """
<mujoco>
  <option timestep="0.1" gravity="0 0 0"/>
  <visual><quality offsamples="0" shadowsize="0"/></visual>
  <worldbody>
    <camera name="above" pos="0 0 {far}"/>
    {goal}
    <body name="puck"><joint name="x" type="slide" axis="1 0 0"/><geom size="{size}" mass="1" rgba="1 0 0 1"/></body>
  </worldbody>
  <actuator><motor joint="x"/></actuator>
</mujoco>"""
MOCAP = '<body name="flag" mocap="true" pos="{at}"><geom size="{size}" rgba="0 1 0 1"/></body>'
SITE = '<site pos="{at}" size="{size}" rgba="0 1 0 1"/>'
GEOM = '<geom pos="{at}" size="{size}" rgba="0 1 0 1"/>'


@pytest.fixture(params=["gl", "flat"])
def _both_painters(request, monkeypatch):
    if request.param == "flat":
        monkeypatch.setenv("MUJOCO_GL", "disable")


def problem_with(goal, size=0.01, at=(0, 20, 0), **options):
    goal = goal.format(size=size, at=" ".join(str(size * value) for value in at))
    spec = mujoco.MjSpec.from_string(SCENE.format(goal=goal, size=size, far=80 * size))
    task = cbo_envs.MujocoTask(
        spec, horizon=1, num_knots=1, terminal_cost=lambda state: state.time, **options
    )
    return cbo_envs.make_problem(task, backend="mujoco")


def where(frame, channel):
    """The middle `(x, y)` of the red (0) or green (1) pixels, which must keep off the frame's edge."""
    color = frame[..., channel].astype(int)
    y, x = np.nonzero(color > frame[..., 1 - channel].astype(int) + 40)
    assert len(x) > 3
    assert min(x.min(), y.min(), frame.shape[1] - 1 - x.max(), frame.shape[0] - 1 - y.max()) > 0
    return np.array([x.mean(), y.mean()])


def frames_of(problem, force=0.0, **options):
    return cbo_envs.render_plan(problem, [[force]], **{"fps": 1, "width": 160, "height": 120} | options)


@pytest.mark.usefixtures("_both_painters")
@pytest.mark.parametrize(
    ("goal", "size", "at"), [(MOCAP, 0.01, (20, 0, 0)), (SITE, 1e-4, (0, -20, 0)), (GEOM, 30, (-9, 9, 15))]
)
def test_the_robot_and_its_goal_are_in_view_at_any_scale(goal, size, at):
    problem = problem_with(goal, size, at)
    renderer = problem.task.renderer(120, 160)  # as an environment draws, with no motion known
    for frame in (*frames_of(problem, force=-10 * size), renderer.draw(problem.start)):
        assert np.linalg.norm(where(frame, 0) - where(frame, 1)) > 30
    renderer.close()


def test_a_goal_placed_far_beyond_the_models_extent_is_in_view():
    frame = frames_of(problem_with(MOCAP, at=(0, 0, 0), mocap={"flag": (0.3, 0, 0)}))[0]
    assert where(frame, 1)[0] > where(frame, 0)[0] + 100


def test_the_camera_stands_still_unless_the_robot_would_be_lost():
    first, last = frames_of(problem_with(MOCAP), force=0.1)
    assert where(last, 1) == pytest.approx(where(first, 1))
    assert where(last, 0)[0] > where(first, 0)[0] + 10
    first, last = frames_of(problem_with(""), force=100)
    assert where(last, 0) == pytest.approx(where(first, 0), abs=1)


@pytest.mark.usefixtures("_both_painters")
def test_a_named_camera_and_a_followed_body():
    problem = problem_with(MOCAP)
    frame = frames_of(problem, camera="above")[0]
    # From 0.8 m up with 45° of view, 0.2 m are 0.2 / 0.8 / tan(22.5°) of half the height.
    assert where(frame, 1) == pytest.approx([79.5, 59.5 - 36.2], abs=1.5)
    for frame in frames_of(problem, force=0.1, follow="puck"):
        assert where(frame, 0) == pytest.approx([79.5, 59.5], abs=2)


def test_an_animation_straight_from_a_problem(monkeypatch):
    monkeypatch.setenv("MUJOCO_GL", "disable")
    cbo_envs.save_animation(problem_with(MOCAP), "plan.gif", 1, plan=[[0.1]], follow="flag")
    assert where(np.array(Image.open("plan.gif").convert("RGB")), 1) == pytest.approx([240, 180], abs=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"camera": "abov"}, "Did you mean 'above'"),
        ({"follow": "pack"}, "Did you mean 'puck'"),
        ({"camera": "above", "follow": "puck"}, "not both"),
        ({"fps": 1e9}, "fps must be .* at most 1000"),
        ({"width": 10**6}, "width .* limit is 4,096"),
        ({"fps": 1000, "width": 4096, "height": 4096}, "limit is 4 GB"),
    ],
)
def test_bad_and_oversized_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        frames_of(problem_with(MOCAP), **options)
