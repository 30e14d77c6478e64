"""A user's model, from wherever it is: MJCF in any Unicode encoding, .mjb, .mjz, an `MjSpec` or an `MjModel`."""

import copy
import html
import json
import os
import re
import zipfile
from pathlib import Path
from typing import TypeAlias

import mujoco
import numpy as np

from cbo_envs.models import menagerie
from cbo_envs.models.model_edits import settle
from cbo_envs.support import mujoco_log

ModelSource: TypeAlias = str | os.PathLike[str] | mujoco.MjModel | mujoco.MjSpec

_COMMENT = re.compile(r"<!--.*?-->", re.DOTALL)
_DECLARATION = re.compile(r"^\s*<\?xml[^>]*\?>")
_DECLARED_ENCODING = re.compile(rb"^\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)")
_FIRST_TAG = re.compile(r"<([A-Za-z_][\w:.-]*)")
_OTHER_FILE = re.compile(r"""<(?:include|model)\b[^>]*?\bfile\s*=\s*(["'])(.*?)\1""")


def load_model(source: ModelSource) -> mujoco.MjModel:
    """A compiled model that shares nothing with `source`."""
    if isinstance(source, mujoco.MjModel):
        model = copy.copy(source)
        settle(model)
        return model
    if not isinstance(source, str | os.PathLike | mujoco.MjSpec):
        raise TypeError(f"model must be a path, an MjModel or an MjSpec, got {type(source).__name__}.")
    if isinstance(source, str) and source.lstrip().startswith("<"):
        raise ValueError("model must be a path, not XML text. Pass mujoco.MjSpec.from_string(text).")
    try:
        with mujoco_log.quiet():
            return (
                _compile(source.copy())
                if isinstance(source, mujoco.MjSpec)
                else _read(Path(source).expanduser())
            )
    except (ValueError, mujoco.FatalError) as error:
        origin = "the MjSpec" if isinstance(source, mujoco.MjSpec) else os.fspath(source)
        raise ValueError(f"MuJoCo cannot load {origin}: {str(error).strip()}") from None


def read_xml(path: Path) -> str:
    """An XML file's text, decoded as its first bytes or its declaration say, and without that declaration."""
    content = path.read_bytes()
    encoding = _encoding(content)
    try:
        # MuJoCo ignores stray bytes in comments, so they are no error here either.
        text = content.decode(encoding, errors="replace")
    except LookupError:
        raise ValueError(f"{path} declares the unknown encoding {encoding!r}. Save it as UTF-8.") from None
    return _DECLARATION.sub(lambda found: "\n" * found[0].count("\n"), text.removeprefix("\ufeff"))


def sets_controls(key_ctrl: np.ndarray) -> bool:
    """Whether a keyframe of a model from `load_model` was written with a `ctrl`, be it all zeros."""
    return bool(key_ctrl.any() or np.signbit(key_ctrl).any())


def _encoding(content: bytes) -> str:
    declared = _DECLARED_ENCODING.match(content)
    # Bytes in which the declaration can be read are not UTF-16, whatever it says.
    if declared is None or declared[1].lower().startswith(b"utf"):
        return json.detect_encoding(content)
    return declared[1].decode()


def _read(path: Path) -> mujoco.MjModel:
    """MuJoCo gets paths as bytes, since it refuses a name that is not UTF-8 as text."""
    path = menagerie.locate(path)
    if path.is_dir():
        models = ", ".join(sorted(file.name for file in path.glob("*.xml"))) or "none"
        raise FileNotFoundError(f"No model file at {path}: it is a folder. Its XML files: {models}.")
    if not path.is_file():
        raise FileNotFoundError(f"No model file at {path}.")
    if path.stat().st_size == 0:
        raise ValueError("the file is empty.")
    suffix = path.suffix.lower()
    if suffix == ".mjb":
        return _read_binary(path)
    if suffix in (".mjz", ".zip"):
        if not zipfile.is_zipfile(path):
            raise ValueError("it is not a zip archive, or it is cut short.")
        return _compile(mujoco.MjSpec.from_file(os.fsencode(path)))
    return _read_mjcf(path.absolute())


def _read_binary(path: Path) -> mujoco.MjModel:
    try:
        model = mujoco.MjModel.from_binary_path(os.fsencode(path))
    except ValueError as error:
        raise ValueError(
            f"{str(error).strip().rstrip('.')}. An .mjb file opens only in the MuJoCo version that wrote it; "
            f"this is {mujoco.__version__}."
        ) from None
    settle(model)  # it may have been saved after edits
    return model


def _read_mjcf(path: Path) -> mujoco.MjModel:
    texts = _with_included_files(path)
    root = _FIRST_TAG.search(_COMMENT.sub("", texts[path]))
    if root and root[1] == "robot":
        raise ValueError(
            "it is a URDF, which has no actuators. Pass cbo_envs.load_urdf(path), which adds servos or motors."
        )
    if path.suffix == ".xml" and all(_encoding(file.read_bytes()).startswith("utf-8") for file in texts):
        return _compile(mujoco.MjSpec.from_file(os.fsencode(path)))
    # MuJoCo reads only UTF-8 from files named .xml. It looks in a virtual file system before the disk.
    main = path if path.suffix == ".xml" else path.with_name(f"{path.name}.xml")
    texts[main] = texts.pop(path)
    with mujoco.MjVfs() as files:
        for file, text in texts.items():
            files[os.fsencode(file)] = text.encode()
        return _compile(mujoco.MjSpec.from_file(os.fsencode(main), vfs=files), files)


def _with_included_files(main: Path) -> dict[Path, str]:
    """The text of `main`, and of every XML file that it includes or attaches, however deeply."""
    texts: dict[Path, str] = {}
    waiting = [main]
    while waiting:
        file = waiting.pop()
        if file in texts:
            continue
        texts[file] = read_xml(file)
        for _, name in _OTHER_FILE.findall(_COMMENT.sub("", texts[file])):
            for folder in (main.parent, file.parent):
                other = Path(os.path.normpath(folder / html.unescape(name).replace("\\", "/")))
                if other.is_file() and other.suffix.lower() not in (".mjb", ".mjz", ".zip"):
                    waiting.append(other)
    return texts


def _compile(spec: mujoco.MjSpec, files: mujoco.MjVfs | None = None) -> mujoco.MjModel:
    model = spec.compile(vfs=files)
    # A compiled keyframe has zeros where it had no `ctrl`. Written zeros become -0.0, which acts the same
    # and stays distinct through every copy of the model.
    for key, controls in zip(spec.keys, model.key_ctrl, strict=False):
        if len(key.ctrl) and not controls.any():
            controls[:] = -0.0
    return model
