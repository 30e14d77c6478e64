"""A floating-base robot in its scene, and where its parts lie in MuJoCo's arrays."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import mujoco
import numpy as np

import cbo_envs
from cbo_envs.export.servos import servo_arrays
from cbo_envs.models import menagerie
from cbo_envs.models.model_files import ModelSource, load_model
from cbo_track.robots.box import Box, add_box
from cbo_track.robots.servos import set_servos

RATE = 50  # commands a second
_FREE, _BALL = mujoco.mjtJoint.mjJNT_FREE.value, mujoco.mjtJoint.mjJNT_BALL.value


class Robot:
    """
    Args:
        source: a Menagerie robot's name, a scene's file, an `MjSpec` or an `MjModel`.
        box: an object to add to the scene.
        visuals: keep the geoms that are only for show. They make every copy of the model large.

    Attributes:
        model: with a real drive's servos, whose `(kp, kd)` are in `servos` by joint.
        root, joints, item: the places in `qpos` of the base's pose, of the joints and of an object's pose, if any.
        dofs: the joints' places in `qvel`.
        bodies: the robot's, its base first. `item_body` is the object's.
        size: its longest extent in the model's own pose, in metres.
        leg_joints: those between the base and what it stands on, as indices into `joints`.
        hold: the physics steps of one command.
    """

    def __init__(self, source: ModelSource, box: Box | None = None, *, visuals: bool = False) -> None:
        self.name = os.fspath(source) if isinstance(source, str | os.PathLike) else None
        file, menagerie_name = _locate(self.name)
        if file and not menagerie_name:
            self.name = str(file.resolve())
        self.box, self.model = box, _load(source, file, box, visuals)
        model = self.model
        free = np.flatnonzero(model.jnt_type == _FREE)
        sizes = [
            np.sum(model.body_rootid[model.jnt_bodyid] == model.body_rootid[model.jnt_bodyid[j]])
            for j in free
        ]
        if not len(free) or max(sizes) < 2 or not model.nu:
            raise ValueError(
                "To track a clip, the model needs a robot with a free joint, other joints and actuators."
            )
        base = free[np.argmax(sizes)]
        self.bodies = np.flatnonzero(model.body_rootid == model.body_rootid[model.jnt_bodyid[base]])
        self.bodies = self.bodies[self.bodies >= model.jnt_bodyid[base]]
        self.joint_ids = np.setdiff1d(np.flatnonzero(np.isin(model.jnt_bodyid, self.bodies)), base)
        self.joint_names = [model.joint(joint).name or f"joint{joint}" for joint in self.joint_ids]
        self.root = model.jnt_qposadr[base] + np.arange(7)
        self.root_dofs = model.jnt_dofadr[base] + np.arange(6)
        self.joints, self.dofs = model.jnt_qposadr[self.joint_ids], model.jnt_dofadr[self.joint_ids]
        is_limited = model.jnt_limited[self.joint_ids, None].astype(bool)
        self.joint_limits = np.where(is_limited, model.jnt_range[self.joint_ids], [-np.inf, np.inf])
        items = free[free != base][-1:]  # a box that was added is the last
        self.item = (model.jnt_qposadr[items, None] + np.arange(7)).ravel()
        self.item_dofs = (model.jnt_dofadr[items, None] + np.arange(6)).ravel()
        self.item_body = int(model.jnt_bodyid[items[0]]) if len(items) else None
        self.hold = round(1 / RATE / model.opt.timestep)
        self._check()
        set_servos(model, menagerie_name)
        stated = servo_arrays(model)
        gains = zip(stated["servo_kp"].tolist(), stated["servo_kd"].tolist(), strict=True)
        self.servos = dict(zip(stated["servo_joints"].tolist(), gains, strict=True))
        self.command_limits = tuple(
            np.where(model.actuator_ctrllimited, model.actuator_ctrlrange.T, [[-np.inf], [np.inf]])
        )
        self.size, self.leg_joints = self._size(), self._leg_joints()

    def _size(self) -> float:
        data, geoms = self.at(self.model.qpos0), self.floor_pairs()[:, 0]
        centres, radii = data.geom_xpos[geoms], self.model.geom_rbound[geoms, None]
        return float(
            np.ptp(np.vstack([data.xpos[self.bodies], centres - radii, centres + radii]), axis=0).max()
        )

    def _leg_joints(self) -> np.ndarray:
        model, (places,) = self.model, self.places(self.model.qpos0[None])
        heights = places[:, 2] - places[:, 2].min()
        bears = np.zeros(model.nbody, bool)
        bears[self.bodies[heights < 0.1 * heights[0]]] = True
        for body in self.bodies[:0:-1]:
            bears[model.body_parentid[body]] |= bears[body]
        return np.flatnonzero(bears[model.jnt_bodyid[self.joint_ids]])

    def _check(self) -> None:
        model = self.model
        if (model.jnt_type[self.joint_ids] == _BALL).any():
            raise ValueError("This robot has a ball joint, and clips have one number for each joint.")
        if model.na or model.nhistory or model.nu != model.nactuator:
            raise ValueError(
                "Tracking needs plain motors or servos: no activations, delays or several inputs."
            )
        if abs(self.hold * model.opt.timestep * RATE - 1) > 1e-6:
            raise ValueError(
                f"The model's time step, {model.opt.timestep:g} s, does not divide a command's {1 / RATE:g} s. Set "
                "<option timestep> to 0.004 or 0.002, say."
            )
        if not len(self.floor_pairs()):
            raise ValueError("Nothing in this model is a floor that the robot can touch. Use its scene.xml.")

    def can_touch(self) -> np.ndarray:
        """`(geoms, geoms)`: by their masks, or as an explicit pair."""
        touch = (self.model.geom_contype[:, None] & self.model.geom_conaffinity) > 0
        touch[self.model.pair_geom1, self.model.pair_geom2] = True
        return touch | touch.T

    def floor_pairs(self, bodies: np.ndarray | None = None) -> np.ndarray:
        """`(pairs, 2)`: each geom of the robot, or of `bodies`, with a fixed one that it can touch."""
        owners = self.model.geom_bodyid
        own = np.isin(owners, self.bodies if bodies is None else bodies)
        return np.argwhere(self.can_touch() & own[:, None] & (self.model.body_weldid[owners] == 0))

    def along(self, qpos: Iterable[np.ndarray]) -> Iterator[mujoco.MjData]:
        """One `MjData`, with the kinematics of each frame in turn."""
        data = mujoco.MjData(self.model)
        for data.qpos in qpos:
            mujoco.mj_kinematics(self.model, data)
            yield data

    def at(self, qpos: np.ndarray) -> mujoco.MjData:
        return next(self.along([qpos]))

    def places(self, qpos: np.ndarray) -> np.ndarray:
        """`(frames, bodies, 3)`: where the robot's bodies are."""
        return np.array([data.xpos[self.bodies] for data in self.along(qpos)])

    def as_task(self, name: str, term: str = "none") -> cbo_envs.MujocoTask:
        """One that only stands for the model, in pictures."""
        return cbo_envs.MujocoTask(
            self.model, name=name, horizon=1, num_knots=1, terminal_cost=lambda state: {term: 0 * state.time}
        )

    def __repr__(self) -> str:
        return f"<Robot {self.name or 'from a model'}: {len(self.joints)} joints>"


def _locate(name: str | None) -> tuple[Path | None, str | None]:
    """The file that `name` stands for, and the robot's name if that file is Menagerie's and not the user's own."""
    if name is None or name.lstrip().startswith("<"):  # `load_model` explains the latter
        return None, None
    given = Path(name).expanduser()
    file = menagerie.locate(given)
    is_own = file == given or file.is_relative_to(given.parts[0])
    return file, None if is_own else given.parts[0].strip().lower().replace("-", "_")


def _load(source: ModelSource, file: Path | None, box: Box | None, visuals: bool) -> mujoco.MjModel:
    spec = source.copy() if isinstance(source, mujoco.MjSpec) else _spec_in(file)
    if spec is None and box is not None:
        load_model(source)  # it names any fault of the file
        raise ValueError("A box can only be added to an MjSpec, or to a scene in a UTF-8 .xml file.")
    if spec is None:
        return load_model(source)
    if box is not None:
        add_box(spec, box)
    spec.compiler.discardvisual = not visuals
    return load_model(spec)


def _spec_in(file: Path | None) -> mujoco.MjSpec | None:
    """None for what only `load_model` can read, or explain."""
    try:
        return (
            mujoco.MjSpec.from_file(str(file)) if file and file.suffix == ".xml" and file.is_file() else None
        )
    except ValueError:
        return None
