"""The robots of MuJoCo Menagerie by name: "unitree_go1", or "unitree_g1/scene_with_hands.xml" for another file.

The `mujoco-menagerie` package knows the names. It downloads a robot on first use, or reads `MENAGERIE_ROOT`.
"""

import urllib.error
import urllib.request
from pathlib import Path

import mujoco_menagerie

from cbo_common import checks

# Where Menagerie's default is not the scene for planning. The G1's has meshes for contacts, and servos of 500 N m/rad.
SCENES = {"unitree_g1": "scene_mjx.xml"}
PATIENCE = 5.0  # seconds, for the server's first answer


def locate(path: Path) -> Path:
    """The Menagerie file that `path` names, or else `path`. A file that exists wins over a name."""
    if path.is_file() or path.is_absolute() or len(path.parts) not in (1, 2):
        return path
    name, file = path.parts[0].strip().lower().replace("-", "_"), "".join(path.parts[1:])
    if name in mujoco_menagerie.names():
        return _file_of(mujoco_menagerie.get(name), file)
    if Path(path.parts[0]).exists() or Path(name).suffix:
        return path
    hint = checks.unknown("Menagerie robot", path.parts[0], mujoco_menagerie.names())
    raise FileNotFoundError(f"No model file at {path}. {hint}")


def _file_of(robot: mujoco_menagerie.Robot, file: str) -> Path:
    file = file or SCENES.get(robot.name) or robot.entry().file
    file = file if file.endswith(".xml") else f"{file}.xml"
    folder = _folder(robot)
    if not (folder / file).is_file():
        files = sorted(known.name for known in folder.glob("*.xml"))
        raise FileNotFoundError(str(checks.unknown(f"file of {robot.name}", file, files)))
    return folder / file


def _folder(robot: mujoco_menagerie.Robot) -> Path:
    cache = mujoco_menagerie.Cache()
    try:
        if cache.root is None and not cache.is_cached(robot):
            _reach(f"{cache.base_url}/{robot.asset}")
        return robot.path(cache)
    except (mujoco_menagerie.MenagerieError, OSError) as error:
        raise FileNotFoundError(
            f"Cannot get {robot.name} from MuJoCo Menagerie: {error}. It is downloaded on first use, unless the "
            f"environment variable MENAGERIE_ROOT names a folder that holds {robot.name}/. With no network, copy "
            "github.com/google-deepmind/mujoco_menagerie here, and `export MENAGERIE_ROOT=/path/to/mujoco_menagerie`."
        ) from None


def _reach(url: str) -> None:
    """Fail soon if there is no network. The package's own three tries take from 7 seconds to 3 minutes."""
    try:
        urllib.request.urlopen(url, timeout=PATIENCE).close()
    except urllib.error.HTTPError as answer:
        answer.close()  # the package knows which are worth another try
