"""Checks that a command can give what it was asked for, made before its work starts. They leave nothing behind."""

import importlib.util
import sys
import tempfile
from pathlib import Path

from cbo_bench.jobs import folders
from cbo_common import checks


def check_file(flag: str, path: Path) -> None:
    try:
        target = path.resolve()
        if target.is_dir():
            raise ValueError(f"{flag} must name a file, and {path} is a folder.")
        if folders.is_part_of_a_job(path):
            raise ValueError(f"{flag} would overwrite {path}, of a stored result. Choose another name.")
        folder = next(parent for parent in target.parents if parent.exists())
        if not folder.is_dir():
            raise ValueError(f"{flag}: cannot write {path}, because {folder} is a file.")
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(f"{flag}: cannot write {path}: {error.strerror}.") from None


def check_video(path: Path) -> None:
    check_file("--out", path)
    suffix = checks.choice("animation format", path.suffix.lower(), (".gif", ".mp4"))
    if suffix == ".mp4" and importlib.util.find_spec("imageio_ffmpeg") is None:
        raise ImportError("MP4 needs the video extra: pip install 'cbo-robotics[video]'. GIF does not.")


def check_viewer() -> None:
    if sys.platform != "darwin":
        return
    import mujoco.viewer

    if getattr(mujoco.viewer, "_MJPYTHON", "unknown") is None:  # the launcher sets it
        raise RuntimeError(
            "On macOS, MuJoCo's viewer needs its own launcher: mjpython -m cbo_bench replay DIR --viewer. "
            "`cbo view DIR` shows the plan in a browser, and needs none."
        )
