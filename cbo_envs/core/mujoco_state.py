"""The view of a MuJoCo task's state that costs read."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import mujoco

from cbo_common import checks
from cbo_envs import costs
from cbo_envs.core import geom_distance, torques
from cbo_envs.core.mujoco_fields import DERIVED_FIELDS, vector_field
from cbo_envs.models import mujoco_names

READABLE_FIELDS = (
    *("time", "qpos", "qvel", "act", "mocap_pos", "mocap_quat"),
    *DERIVED_FIELDS,
    *("control_change", "reference"),
)
_POSITIONS = {"body": "xpos", "site": "site_xpos", "geom": "geom_xpos"}
_MATRICES = {"body": "xmat", "site": "site_xmat", "geom": "geom_xmat"}


class JointView(NamedTuple):
    qpos: Any
    qvel: Any


class MujocoState:
    """What a cost reads: the fields in `READABLE_FIELDS`, named as in `MjData`, and look-ups by name.

    Everything is computed at the state itself, never one step earlier. Rotation matrices are 3 × 3, and
    quaternions are `(w, x, y, z)`. Where a name fits several kinds of element, pass it as `body=`, `site=` or
    `geom=`.

    Attributes:
        control_change: in a running cost, the knot that is being played minus the one before it.
        reference: the task's reference motion at `time`.
    """

    def __init__(self, model: mujoco.MjModel, read: Callable[[str], Any]) -> None:
        self._model, self._read = model, read

    def __getattr__(self, field: str) -> Any:
        if field == "ctrl":
            raise AttributeError("the control is not in the state: it is the running cost's second argument.")
        if field not in READABLE_FIELDS:
            methods = [name for name in vars(MujocoState) if not name.startswith("_")]
            raise AttributeError(str(checks.unknown("state field", field, [*READABLE_FIELDS, *methods])))
        value = self._read(field)
        return value.reshape(-1, 3, 3) if field.endswith("xmat") else value

    def site(self, name: str) -> Any:
        """A site's position in the world."""
        return self.site_xpos[mujoco_names.find(self._model, "site", name)]

    def body(self, name: str) -> Any:
        """A body's position in the world."""
        return self.xpos[mujoco_names.find(self._model, "body", name)]

    def geom(self, name: str) -> Any:
        """A geom's position in the world."""
        return self.geom_xpos[mujoco_names.find(self._model, "geom", name)]

    def sensor(self, name: str) -> Any:
        """A sensor's reading, as a vector."""
        sensor = self._model.sensor(mujoco_names.find(self._model, "sensor", name))
        return self.sensordata[sensor.adr[0] : sensor.adr[0] + sensor.dim[0]]

    def joint(self, name: str) -> JointView:
        """A joint's slices of `qpos` and `qvel`."""
        positions, velocities = mujoco_names.joint_slices(self._model, name)
        return JointView(self.qpos[positions], self.qvel[velocities])

    def orientation(self, name: str | None = None, **by_kind: str | None) -> Any:
        """The unit quaternion of a body, a site or a geom."""
        kind, index = self._frame(name, **by_kind)
        of_body = self.xquat[self._body_of(kind, index)]
        if kind == "body":
            return of_body
        return costs.compose(of_body, getattr(self._model, f"{kind}_quat")[index].copy())

    def rotation(self, name: str | None = None, **by_kind: str | None) -> Any:
        """The same as a matrix. Its columns are the frame's x, y and z axes in the world."""
        return self._matrix(*self._frame(name, **by_kind))

    def linear_velocity(self, name: str | None = None, *, local: bool = False, **by_kind: str | None) -> Any:
        """The velocity of a frame's origin, in the world's axes or, if `local`, in its own."""
        kind, index = self._frame(name, **by_kind)
        owner = self._body_of(kind, index)
        velocity = self._read(vector_field("linvel", owner))
        if kind != "body":
            arm = self._read(_POSITIONS[kind])[index] - self.xpos[owner]
            velocity = velocity + jnp.cross(self._read(vector_field("angvel", owner)), arm)
        return velocity @ self._matrix(kind, index) if local else velocity

    def angular_velocity(self, name: str | None = None, *, local: bool = False, **by_kind: str | None) -> Any:
        """A frame's angular velocity, in the world's axes or, if `local`, in its own."""
        kind, index = self._frame(name, **by_kind)
        velocity = self._read(vector_field("angvel", self._body_of(kind, index)))
        return velocity @ self._matrix(kind, index) if local else velocity

    def com(self, body: str | None = None) -> Any:
        """The centre of mass of a body and all below it. By default the robot's, if nothing else moves."""
        return self.subtree_com[self._top(body)]

    def com_velocity(self, body: str | None = None) -> Any:
        """The velocity of `com(body)`."""
        return self._read(vector_field("subtree_linvel", self._top(body)))

    def contact_force(
        self,
        name: str | None = None,
        other: str | None = None,
        *,
        body: str | None = None,
        geom: str | None = None,
        other_body: str | None = None,
        other_geom: str | None = None,
    ) -> Any:
        """The net force of contacts on a geom or a body, in the world's axes: from `other`, or from anything."""
        own, others = mujoco_names.geom_range(self._model, name, body, geom), (0, self._model.ngeom)
        if (other, other_body, other_geom) != (None, None, None):
            others = mujoco_names.geom_range(self._model, other, other_body, other_geom, "other_")
            if own[0] < others[1] and others[0] < own[1]:
                raise ValueError("a contact force is between two things, but both names mean the same geom.")
        return self._read(vector_field("contact_force", *own, *others))

    def contact_force_except(self, name: str, allowed: str | Iterable[str]) -> Any:
        """The net force on a geom or a body from all but the `allowed` ones, such as on the floor from all but feet."""
        others = [allowed] if isinstance(allowed, str) else dict.fromkeys(allowed)
        return self.contact_force(name) - sum(self.contact_force(name, other) for other in others)

    def slip(self, name: str, ground: str | None = None, *, load: float = 0.0) -> Any:
        """The horizontal speed of a geom or a body while `ground`, or anything, pushes it by over `load`. Else 0."""
        kind, _ = mujoco_names.frame(self._model, name, body=None, geom=None)
        velocity = self.linear_velocity(body=name) if kind == "body" else self.linear_velocity(geom=name)
        return (costs.distance(self.contact_force(name, ground)) > load) * costs.distance(velocity[:2])

    def distance(self, name: str, other: str) -> Any:
        """The signed distance between two geoms, or the geoms of two bodies. See `geom_distance.py` for how exact."""
        own, others = self._solid_geoms(name), self._solid_geoms(other)
        return jnp.min(jnp.stack([geom_distance.between(a, b) for a in own for b in others]))

    def speed_excess(self, limits: float | Mapping[str, float]) -> Any:
        """By how much joints are faster than their limits: one for all hinges and slides, or a dict by joint."""
        dofs, most = mujoco_names.limits_by_dof(self._model, limits)
        return jnp.abs(self.qvel[dofs]) - most

    def torque_excess(self, limits: float | Mapping[str, float] | None = None, *, share: float = 1.0) -> Any:
        """The same for the torques that actuators ask for, against a `share` of `limits` or else of the model's own."""
        return torques.excess(self._model, self._read, limits, share)

    def _frame(self, name: str | None, **by_kind: str | None) -> tuple[str, int]:
        for keyword in by_kind:
            checks.choice("keyword", keyword, _POSITIONS)
        return mujoco_names.frame(self._model, name, **dict.fromkeys(_POSITIONS) | by_kind)

    def _body_of(self, kind: str, index: int) -> int:
        return index if kind == "body" else int(getattr(self._model, f"{kind}_bodyid")[index])

    def _solid_geoms(self, name: str) -> list[geom_distance.Geom]:
        geoms = mujoco_names.solid_geoms(self._model, name)
        return [geom_distance.Geom.of(self._model, g, self.geom_xpos[g], self.geom_xmat[g]) for g in geoms]

    def _matrix(self, kind: str, index: int) -> Any:
        return getattr(self, _MATRICES[kind])[index]

    def _top(self, body: str | None) -> int:
        if body is None:
            return mujoco_names.robot_root(self._model)
        return mujoco_names.find(self._model, "body", body)
