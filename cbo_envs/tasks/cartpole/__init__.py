"""Swing two poles upright with a weak motor on the cart: underactuated and chaotic."""

import copy
from importlib import resources
from typing import Any

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

from cbo_common import checks
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.rendering.frames import Renderer
from cbo_envs.rendering.framing import View
from cbo_envs.rendering.robot import RobotRenderer
from cbo_envs.tasks.cartpole.dynamics import READABLE_FIELDS, CartPoleDynamics, unknown_changes
from cbo_envs.tasks.listing import Listing, passes_on


class DoubleCartPole(MujocoTask):
    """Plans are motor commands. Only the final state costs, and any command outside its bounds."""

    backends = ("jax", "simd", "simd32", "mujoco", "mjx", "warp")
    goal = np.array([0, np.pi, 0])

    @passes_on(horizon=16.0, num_knots=100, max_timestep=0.01, sigma0=0.3, success_cost=0.1)
    def __init__(
        self,
        *,
        gear: float = 20.0,
        max_command: float = 0.5,
        cart_mass: float = 1.0,
        cart_height: float = 2.0,
        cart_damping: float = 1e-4,
        rail_limit: float = 3.8,
        rail_time_constant: float = 0.08,
        pole_mass: float = 0.1,
        pole_length: float = 1.0,
        pole_radius: float = 0.045,
        pole_damping: float = 0.01,
        bound_penalty: float = 1000.0,
        bound_slope: float = 200.0,
        running_weights: tuple[float, float, float, float] = (0.0, 0.0, 0.0, 0.0),
        start: tuple[float, float, float] = (0.0, 0.0, 0.0),
        **options: Any,
    ) -> None:
        text = resources.files(__name__).joinpath("double_cartpole.xml").read_text()
        spec = mujoco.MjSpec.from_string(text)
        length, limit = checks.positive("pole_length", pole_length), checks.positive("rail_limit", rail_limit)
        spec.actuator("push").gear[0] = checks.positive("gear", gear)
        spec.body("cart").pos[2] = checks.finite("cart_height", cart_height)
        spec.geom("cart").mass = checks.positive("cart_mass", cart_mass)
        spec.geom("rail").fromto = [-limit - 0.2, 0.15, cart_height, limit + 0.2, 0.15, cart_height]
        slider = spec.joint("slider")
        slider.range = [-limit, limit]
        slider.damping[0] = checks.non_negative("cart_damping", cart_damping)
        slider.solref_limit[0] = checks.positive("rail_time_constant", rail_time_constant)
        for index in (1, 2):
            pole = spec.geom(f"pole_{index}")
            pole.mass = checks.positive("pole_mass", pole_mass)
            pole.size[0] = checks.positive("pole_radius", pole_radius)
            pole.fromto[5] = -length
            spec.joint(f"hinge_{index}").damping[0] = checks.non_negative("pole_damping", pole_damping)
        spec.body("pole_2").pos[2] = spec.site("tip").pos[2] = -length
        spec.add_key(name="start", qpos=checks.finite_array("start", start, (3,)), ctrl=[0])

        self._top = cart_height + 2 * length
        self._max_command = checks.positive("max_command", max_command)
        self._penalty = checks.non_negative("bound_penalty", bound_penalty)
        self._slope = checks.non_negative("bound_slope", bound_slope)
        self._running_weights = checks.finite_array("running_weights", running_weights, (4,))
        super().__init__(
            spec,
            name="double-cartpole",
            running_cost=self._cost_per_second,
            terminal_cost=self._distance_from_upright,
            keyframe="start",
            bounds=(-max_command, max_command),
            **options,
        )
        self._built_model = copy.copy(self.model)

    def _cost_per_second(self, state: MujocoState, control: jax.Array) -> dict[str, Any]:
        excess = jnp.abs(control[0]) - self._max_command
        terms = {"bounds": jnp.where(excess > 0, self._penalty * (self._slope * excess + 1), 0.0)}
        if self._running_weights.any():
            distances = self._distance_from_upright(state).values()
            terms["running"] = jnp.dot(self._running_weights, jnp.stack(list(distances)))
        return terms

    def _distance_from_upright(self, state: MujocoState) -> dict[str, Any]:
        tip, cart = state.site("tip"), state.qpos[0]
        return {
            "height": (tip[2] - self._top) ** 2,
            "lean": (tip[0] - cart) ** 2,
            "centering": cart**2,
            "velocity": jnp.sum(state.qvel**2),
        }

    def closed_form(self) -> CartPoleDynamics:
        unknown = unknown_changes(self.model, self._built_model)
        read = self.all_fields().union(*map(self.fields_read_by, self._other_functions().values()))
        unknown += ["a terminate"] * self.can_end_early
        unknown += [f"a cost that reads {field}" for field in sorted(read - {*READABLE_FIELDS, "ctrl"})]
        if unknown:
            raise ValueError(
                f"The jax backend cannot run this cartpole, because it has {'; '.join(unknown)}. Use backend='simd'."
            )
        return CartPoleDynamics(self.model)

    def renderer(self, width: int, height: int) -> Renderer:
        centre = self.model.body("cart").pos
        rail, reach = self.model.joint("slider").range[1], self._top - centre[2]
        span = max(2.3 * reach, 2 * (rail + 0.7) * height / width)
        view = View(center=tuple(centre), height=span, azimuth=90, elevation=0)
        return RobotRenderer(self.model, width, height, view=view, ghost_qpos=self.goal, use_gl=False)


LISTING = Listing(
    name="double-cartpole",
    env_id="cbo/DoubleCartPole-v0",
    task_class=DoubleCartPole,
    recipe={"max_evals": 2_000_000, "shared": {"population": 1024}, "settings": {"ess": 4, "anneal": 0.01}},
    # Hold the poles up from a small tilt. The benchmark's cost ends at its horizon, so this adds a running one.
    control_recipe={
        "options": {
            "start": [0.0, 3.19, 0.0],
            "running_weights": [0.0, 100.0, 10.0, 0.1],
            "interpolation": "linear",
        },
        "timing": {"duration": 10.0, "interval": 0.04},
        "settings": {"lookahead": 1.0},
    },
)
