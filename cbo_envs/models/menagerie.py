"""The robots of MuJoCo Menagerie by name: "unitree_go1", or "unitree_g1/scene_with_hands.xml" for another file.

The `mujoco-menagerie` package knows the names. It downloads a robot on first use, or reads `MENAGERIE_ROOT`.
"""

from http.client import HTTPException
from pathlib import Path

import mujoco_menagerie

from cbo_common import checks

# Where Menagerie's default is not the scene for planning. The G1's has meshes for contacts, and servos of 500 N m/rad.
SCENES = {"unitree_g1": "scene_mjx.xml"}
_MODEL_SUFFIXES = (".xml", ".urdf", ".mjb", ".mjz")


def locate(path: Path) -> Path:
    """The Menagerie file that `path` names, or else `path`. The user's own file or folder wins over a name."""
    if path.is_file() or path.is_absolute() or len(path.parts) not in (1, 2):
        return path
    name, file = path.parts[0].strip().lower().replace("-", "_"), "".join(path.parts[1:])
    if name in mujoco_menagerie.names():
        robot, own = mujoco_menagerie.get(name), Path(path.parts[0])
        # A folder with no model in it, such as one of results, does not hide the robot.
        is_own = any(found.suffix.lower() in _MODEL_SUFFIXES for found in own.rglob("*"))
        return _file_of(robot, own if is_own else _folder(robot), file)
    if Path(path.parts[0]).exists() or Path(name).suffix:
        return path
    hint = checks.unknown("Menagerie robot", path.parts[0], mujoco_menagerie.names())
    raise FileNotFoundError(f"No model file at {path}. {hint}")


def _file_of(robot: mujoco_menagerie.Robot, folder: Path, file: str) -> Path:
    file = file or SCENES.get(robot.name) or robot.entry().file
    file = file if file.endswith(".xml") else f"{file}.xml"
    if not (folder / file).is_file():
        files = sorted(known.name for known in folder.glob("*.xml"))
        raise FileNotFoundError(str(checks.unknown(f"file of {folder}", file, files)))
    return folder / file


def _folder(robot: mujoco_menagerie.Robot) -> Path:
    try:
        return robot.path()
    except (mujoco_menagerie.MenagerieError, OSError, HTTPException) as error:
        raise FileNotFoundError(
            f"Cannot get {robot.name} from MuJoCo Menagerie: {error}. It is downloaded on first use, unless the "
            f"environment variable MENAGERIE_ROOT names a folder that holds {robot.name}/. With no network, copy "
            "github.com/google-deepmind/mujoco_menagerie here, and `export MENAGERIE_ROOT=/path/to/mujoco_menagerie`."
        ) from None
