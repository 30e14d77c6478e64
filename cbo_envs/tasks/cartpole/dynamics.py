"""The double cartpole in closed form: MuJoCo's equations for this one model, step for step."""

import re
from typing import Any

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

import cbo_sim
from cbo_envs.core.dynamics import Dynamics
from cbo_envs.core.mujoco_fields import APPLIED_FORCES
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.task import State

READABLE_FIELDS = ("qpos", "qvel", "site_xpos")
# The equations take these from the model, whatever they are. Looks and idle settings may differ too.
_FREE_FIELDS = re.compile(r"dof_damping|opt\.timestep|.*_rgba|vis|stat|signature|(light|cam|mat|tex)_.*")


def unknown_changes(model: mujoco.MjModel, built: mujoco.MjModel) -> list[str]:
    """The fields in which a model differs from the one that was `built` for these equations."""
    expected = dict(cbo_sim.values_of(built))
    return [
        f"another {name}"
        for name, value in cbo_sim.values_of(model)
        if not _FREE_FIELDS.fullmatch(name) and not np.array_equal(value, expected[name])
    ]


def sine_cosine(angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Sine and cosine to the precision of `angle`.

    XLA's own do not vectorize on a CPU, so float32 goes through `tan(angle / 2) = p / q`, a Padé
    approximant. Ending in a division also stops XLA from repeating the work in every kernel that reads it.
    """
    if angle.dtype == jnp.float64:
        return jnp.sin(angle), jnp.cos(angle)
    turns = jnp.round(angle * (0.5 / np.pi))
    x = (0.5 * angle - 3.140625 * turns) - (np.pi - 3.140625) * turns  # π in two parts, the first exact
    xx = x * x
    p = x * (1 + xx * (-17325 / 135135 + xx * (378 / 135135 - xx * (1 / 135135))))
    q = 1 + xx * (-62370 / 135135 + xx * (3150 / 135135 - xx * (28 / 135135)))
    return 2 * p * q / (q * q + p * p), (q * q - p * p) / (q * q + p * p)


class CartPoleDynamics(Dynamics):
    """The carry is six scalars, so that under vmap each is one contiguous array."""

    def __init__(self, model: mujoco.MjModel) -> None:
        self._model = model
        slider, pole = model.joint("slider"), model.body("pole_1")
        mass, length = float(pole.mass[0]), float(-model.site("tip").pos[2])
        inertia = float(pole.inertia.max())  # about the pole's middle
        self._dt, self._gravity = float(model.opt.timestep), float(-model.opt.gravity[2])
        self._gear = float(model.actuator("push").gear[0])
        self._length, self._height = length, float(model.body("cart").pos[2])
        self._damping = model.dof_damping.tolist()
        self._total_mass = float(model.body_mass.sum())
        self._moments = 1.5 * mass * length, 0.5 * mass * length
        self._inertias = inertia + 1.25 * mass * length**2, inertia + 0.25 * mass * length**2
        self._coupling = 0.5 * mass * length**2

        self._rail, self._invweight = float(slider.range[1]), float(model.dof_invweight0[0])
        self._softest, self._hardest, self._width = model.jnt_solimp[0, :3].tolist()
        time_constant = max(float(model.jnt_solref[0, 0]), 2 * self._dt)
        self._rail_damping = 2 / (self._hardest * time_constant)
        self._rail_stiffness = 1 / (self._hardest * time_constant) ** 2

    def check(self, state: State) -> None:
        for field in APPLIED_FORCES:
            if (
                field in state
                and not isinstance(state[field], jax.core.Tracer)
                and np.count_nonzero(state[field])
            ):
                raise ValueError(
                    f"The jax backend has no {field}, and the state sets it. Use backend='simd'."
                )

    def cannot_run(self, state: State) -> Any:
        return jnp.array([jnp.any(state[field] != 0) for field in APPLIED_FORCES if field in state]).any()

    def load(self, state: State) -> tuple[jax.Array, ...]:
        return (*state["qpos"], *state["qvel"])

    def store(self, carry: Any, state: State, controls: jax.Array) -> State:
        return state | {
            "time": state["time"] + len(controls) * self._dt,
            "qpos": jnp.stack(carry[:3]),
            "qvel": jnp.stack(carry[3:]),
            "ctrl": controls[-1],
        }

    def view(self, carry: Any) -> MujocoState:
        def read(field: str) -> jax.Array:
            if field != "site_xpos":
                return jnp.stack({"qpos": carry[:3], "qvel": carry[3:]}[field])
            (s1, c1), (s12, c12) = sine_cosine(carry[1]), sine_cosine(carry[1] + carry[2])
            x, z = carry[0] - self._length * (s1 + s12), self._height - self._length * (c1 + c12)
            return jnp.stack([x, jnp.zeros_like(x), z])[None]

        return MujocoState(self._model, read)

    def step(self, carry: Any, control: jax.Array) -> tuple[Any, MujocoState]:
        q, angle1, angle2, v, w1, w2 = carry
        dt, damping, coupling = self._dt, self._damping, self._coupling
        (moment1, moment2), (inertia1, inertia2) = self._moments, self._inertias
        (s1, c1), (s2, c2) = sine_cosine(angle1), sine_cosine(angle2)
        s12, c12 = s1 * c2 + c1 * s2, c1 * c2 - s1 * s2

        # M q̈ = f, with the cart as coordinate 0.
        m02 = -moment2 * c12
        m01 = m02 - moment1 * c1
        m12 = inertia2 + coupling * c2
        m11 = inertia1 + inertia2 + 2 * coupling * c2
        spin1, spin2 = w1 * w1, (w1 + w2) ** 2
        outer = -self._gravity * moment2 * s12 - coupling * s2 * spin1
        f0 = self._gear * control[0] - damping[0] * v - moment1 * s1 * spin1 - moment2 * s12 * spin2
        f1 = outer - self._gravity * moment1 * s1 + coupling * s2 * spin2 - damping[1] * w1
        f2 = outer - damping[2] * w2

        def cramer(m00: Any, m11: Any, m22: Any) -> tuple[Any, Any, Any]:
            """With this diagonal: `M⁻¹[0, 0]` and the cart's acceleration, both times det M, and det M."""
            k0, k1, k2 = m11 * m22 - m12 * m12, m02 * m12 - m01 * m22, m01 * m12 - m02 * m11
            return k0, k0 * f0 + k1 * f1 + k2 * f2, m00 * k0 + m01 * k1 + m02 * k2

        push, divisor = self._rail_force(q, v, *cramer(self._total_mass, m11, inertia2))

        # MuJoCo's Euler step treats damping implicitly: (M + dt D) q̈ = f + rail force.
        m11, m22 = m11 + dt * damping[1], inertia2 + dt * damping[2]
        minor, free, determinant = cramer(self._total_mass + dt * damping[0], m11, m22)
        cart = (free * divisor + minor * push) / (determinant * divisor)
        rest1, rest2 = f1 - m01 * cart, f2 - m02 * cart
        v = v + dt * cart
        w1 = w1 + dt * ((m22 * rest1 - m12 * rest2) / minor)
        w2 = w2 + dt * ((m11 * rest2 - m12 * rest1) / minor)
        return (q + dt * v, angle1 + dt * w1, angle2 + dt * w2, v, w1, w2), self.view(carry)

    def _rail_force(self, q: Any, v: Any, minor: Any, free: Any, determinant: Any) -> tuple[Any, Any]:
        """The soft limit's force, as a fraction. With one constraint, MuJoCo's solver has this solution."""
        depth, inward = jnp.abs(q) - self._rail, jnp.where(q > 0, -1.0, 1.0)
        x = jnp.minimum(depth * (1 / self._width), 1.0)
        ramp = jnp.where(x < 0.5, 2 * x * x, 1 - 2 * (1 - x) ** 2)
        impedance = self._softest + (self._hardest - self._softest) * ramp
        wanted = self._rail_stiffness * impedance * depth - self._rail_damping * inward * v
        push = impedance * (wanted * determinant - inward * free)
        divisor = impedance * minor + (1 - impedance) * self._invweight * determinant
        active = (depth > 0) & (push > 0)
        return jnp.where(active, inward * push, 0.0), jnp.where(active, divisor, 1.0)
