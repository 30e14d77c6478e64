"""A plan in motion: frames, video files and MuJoCo's viewer."""

import contextlib
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from cbo_common import checks
from cbo_common.files import replacing
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State, Task
from cbo_envs.problems.problem import Problem, play
from cbo_envs.rendering.frames import Renderer, frame_size
from cbo_envs.rendering.robot import RobotRenderer
from cbo_envs.rendering.shapes import add_to_scene
from cbo_envs.rendering.window import require_display

MAX_FPS = 1000
SLOWEST_FILE_FPS = 0.01
MAX_FRAMES = 20_000
MAX_BYTES = 4 * 10**9  # of all frames together, which are held in memory


def _frame_count(seconds: float, fps: float) -> int:
    count = max(2, round(seconds * checks.number("fps", fps, high=MAX_FPS, above=True)) + 1)
    if count > MAX_FRAMES:
        raise ValueError(f"{seconds:g} s at fps={fps:g} are {count:,} frames; the limit is {MAX_FRAMES:,}.")
    return count


def states_at(problem: Problem, plan: ArrayLike, fps: float) -> list[State]:
    """The state every `1 / fps` seconds, to the nearest physics step, and the last. A divergence ends it."""
    _frame_count(problem.task.horizon, fps)
    playback = play(problem, plan)
    count = _frame_count(playback.last_step * problem.task.timestep, fps)
    return [moment.state for moment in playback.at(np.linspace(0, playback.last_step, count).round())]


def render_plan(
    problem: Problem,
    plan: ArrayLike,
    *,
    fps: float = 20,
    width: int = 480,
    height: int = 360,
    camera: str | None = None,
    follow: str | None = None,
) -> list[np.ndarray]:
    """RGB frames of a plan, `fps` to a simulated second.

    `camera` names one of the model's cameras, and `follow` a body to keep in the middle. With neither, the
    view holds the robot and its goals.
    """
    width, height = frame_size(width, height)
    count = _frame_count(problem.task.horizon, fps)
    if (needed := 3 * count * width * height) > MAX_BYTES:
        raise ValueError(
            f"{count:,} frames of {width} × {height} take {needed / 1e9:.1f} GB; the limit is "
            f"{MAX_BYTES / 1e9:g} GB. Lower fps or the size."
        )
    return render_states(problem.task, lambda: states_at(problem, plan, fps), width, height, camera, follow)


def render_states(
    task: Task,
    make_states: Callable[[], list[State]],
    width: int = 480,
    height: int = 360,
    camera: str | None = None,
    follow: str | None = None,
) -> list[np.ndarray]:
    """A bad camera is refused before the states are made."""
    with contextlib.closing(task.renderer(width, height)) as renderer:
        if camera is not None or follow is not None:
            renderer.set_camera(camera, follow)
        states = make_states()
        if isinstance(renderer, Renderer):  # a task's own renderer need only draw and close
            renderer.preview(states)
        return [renderer.draw(state, states[:index]) for index, state in enumerate(states)]


def save_animation(
    frames: Sequence[np.ndarray] | Problem,
    path: str | os.PathLike[str],
    fps: float = 20,
    *,
    plan: ArrayLike | None = None,
    camera: str | None = None,
    follow: str | None = None,
) -> None:
    """Write frames as a looping .gif, or as an .mp4 with the `video` extra.

    Given a problem and a `plan` in place of frames, it draws them first, as `render_plan` does.
    """
    checks.number("fps in a file", fps, SLOWEST_FILE_FPS, MAX_FPS)
    if not isinstance(path, str | os.PathLike):
        raise TypeError("The second argument is the file, as in save_animation(problem, 'a.gif', plan=plan).")
    suffix = checks.choice("animation format", Path(path).suffix.lower(), (".gif", ".mp4"))
    if isinstance(frames, Problem):
        if plan is None:
            raise ValueError("To draw a problem, pass plan=.")
        frames = render_plan(frames, plan, fps=fps, camera=camera, follow=follow)
    elif any(option is not None for option in (plan, camera, follow)):
        raise ValueError("These frames are drawn already. Pass plan, camera and follow to render_plan.")
    if len({np.shape(frame) for frame in frames}) != 1:
        raise ValueError("frames must be one or more images of the same size.")
    with replacing(Path(path).expanduser()) as partial:
        (_save_gif if suffix == ".gif" else _save_mp4)(frames, partial, fps)


def _save_gif(frames: Sequence[np.ndarray], path: str | os.PathLike[str], fps: float) -> None:
    # One palette for all frames keeps colours steady and the file small.
    samples = Image.fromarray(np.concatenate([frames[0], frames[len(frames) // 2], frames[-1]]))
    # The commonest colours alone would lose that of a small goal.
    common, far_apart = samples.quantize(64), samples.quantize(32, Image.Quantize.MAXCOVERAGE)
    palette = Image.new("P", (1, 1))
    palette.putpalette([*(common.getpalette() or []), *(far_apart.getpalette() or [])])
    images = [Image.fromarray(frame).quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames]
    durations = [1000 / fps] * (len(images) - 1) + [1000]  # rest on the outcome
    images[0].save(path, save_all=True, append_images=images[1:], duration=durations, loop=0)


def _save_mp4(frames: Sequence[np.ndarray], path: str | os.PathLike[str], fps: float) -> None:
    try:
        import imageio_ffmpeg
    except ImportError:
        raise ImportError(
            "MP4 needs the video extra: pip install 'cbo-robotics[video]'. GIF does not."
        ) from None
    height, width = frames[0].shape[:2]
    source = f"-f rawvideo -pix_fmt rgb24 -s {width}x{height} -r {fps} -i -"
    even_sides = "-vf pad=ceil(iw/2)*2:ceil(ih/2)*2"
    options = f"-v error {source} {even_sides} -vcodec libx264 -pix_fmt yuv420p -crf 20"
    command = [imageio_ffmpeg.get_ffmpeg_exe(), *options.split(), os.fspath(path)]
    # imageio_ffmpeg's own writer forks, which JAX warns of, and it does not say when ffmpeg fails.
    with tempfile.TemporaryFile() as log:
        with (
            contextlib.suppress(BrokenPipeError),
            subprocess.Popen(command, stdin=subprocess.PIPE, stderr=log) as ffmpeg,
        ):
            assert ffmpeg.stdin is not None
            for frame in frames:
                ffmpeg.stdin.write(np.asarray(frame, np.uint8).tobytes())
        if ffmpeg.wait():
            log.seek(0)
            raise OSError(f"ffmpeg could not write the video: {log.read().decode(errors='replace').strip()}")


def open_viewer(
    problem: Problem,
    plan: ArrayLike,
    fps: float = 50,
    *,
    camera: str | None = None,
    follow: str | None = None,
) -> None:
    """Loop a plan in MuJoCo's interactive viewer until its window is closed."""
    if not isinstance(problem.task, MujocoTask):
        raise ValueError(f"{problem.task.name} has no MuJoCo model to view. Write a GIF or an MP4.")
    require_display("MuJoCo's viewer", "Write a GIF or an MP4.")
    import mujoco.viewer

    states, scene = states_at(problem, plan, fps), problem.task.renderer(640, 480)
    assert isinstance(scene, RobotRenderer)
    scene.set_camera(camera, follow)
    scene.preview(states)
    scene.pose(states[0])
    with mujoco.viewer.launch_passive(scene.model, scene.data) as viewer:
        scene.aim(viewer.cam)
        started = time.perf_counter()
        while viewer.is_running():
            frame = int((time.perf_counter() - started) * fps) % (len(states) + int(fps))
            with viewer.lock():
                scene.pose(states[min(frame, len(states) - 1)])
                if follow is not None:
                    viewer.cam.lookat[:] = scene.view().center
                viewer.user_scn.ngeom = 0
                add_to_scene(viewer.user_scn, scene.extras())
            viewer.sync()
            time.sleep(1 / fps)
