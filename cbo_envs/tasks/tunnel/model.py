"""The tunnel's layout, dynamics and costs, in JAX."""

import functools
import math
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cbo_common import checks
from cbo_envs.core.jax_task import JaxTask
from cbo_envs.core.task import State, Terms

Box = tuple[float, float, float, float]  # x0, y0, x1, y1

COST_INTERVAL = 0.25  # the running cost is defined per step of this length
MAX_DISKS = 256
# Optimizers push plans against obstacles until rounding decides. In float32, obstacles are larger by about
# the rounding error of a rollout, so that a plan that is clean there is also clean in float64.
FLOAT32_MARGIN = 2e-5


class TunnelModel(JaxTask):
    """Plans are velocities. Walls block a step; disks do not, but each one entered costs once.

    A state holds `x`, `y`, `steps_left`, the `disks`, a bit mask of the disks `hit` (32 to a word), and
    `was_inside`: whether the point was in the tunnel before its latest step. The cost never sees where the
    last step ends.
    """

    def __init__(
        self,
        *,
        horizon: float = 25.0,
        num_knots: int = 100,
        max_timestep: float = 0.25,
        interpolation: str = "zero",
        start: tuple[float, float] = (0.0, 5.0),
        goal: tuple[float, float] = (8.0, 4.0),
        walls: tuple[Box, ...] = ((6.8, 2.8, 7.0, 8.0), (9.0, 2.8, 9.2, 6.0), (6.8, 2.8, 9.2, 3.0)),
        tunnel: Box = (7.0, 3.0, 9.0, 5.0),
        num_disks: int = 30,
        disk_radius: float = 0.35,
        field_size: float = 10.0,
        start_clearance: float = 1.0,
        clear_zone: Box = (6.4, 2.4, 9.6, 6.4),
        effort_weight: float = 10.0,
        outside_penalty: float = 1000.0,
        disk_penalty: float = 1000.0,
        sigma0: float = 10.0,
    ) -> None:
        self.origin = checks.finite_array("start", start, (2,))
        self.goal = checks.finite_array("goal", goal, (2,))
        self.walls = _boxes("walls", walls) if np.size(walls) else np.zeros((0, 4))
        self.tunnel = _boxes("tunnel", [tunnel])[0]
        self._clear_zone = _boxes("clear_zone", [clear_zone])[0]
        self.num_disks = checks.whole("num_disks", num_disks, minimum=0, maximum=MAX_DISKS)
        self.disk_radius = checks.positive("disk_radius", disk_radius)
        self.field_size = checks.positive("field_size", field_size)
        self._start_clearance = checks.non_negative("start_clearance", start_clearance)
        self.effort_weight = checks.non_negative("effort_weight", effort_weight)
        self.outside_penalty = checks.positive("outside_penalty", outside_penalty)
        self.disk_penalty = checks.positive("disk_penalty", disk_penalty)
        super().__init__(
            self._move,
            self._draw_layout,
            name="tunnel",
            nu=2,
            horizon=horizon,
            num_knots=num_knots,
            max_timestep=max_timestep,
            interpolation=interpolation,
            running_cost=self._step_cost,
            terminal_cost=lambda state: {"outside": self.outside_penalty * ~state["was_inside"]},
            sigma0=sigma0,
        )

    def _draw_layout(self, rng: np.random.Generator) -> State:
        disks = np.zeros((0, 2))
        for _ in range(10_000):
            # Draw only what is missing: the same stream as one draw at a time.
            draws = rng.uniform(0, self.field_size, (self.num_disks - len(disks), 2))
            x, y = draws.T
            near = np.hypot(x - self.origin[0], y - self.origin[1]) < self._start_clearance
            disks = np.concatenate([disks, draws[~near & ~is_inside(self._clear_zone, x, y)]])
            if len(disks) == self.num_disks:
                return {
                    "x": self.origin[0],
                    "y": self.origin[1],
                    "steps_left": np.int32(self.num_knots * self.steps_per_knot),
                    "disks": disks,
                    "hit": (np.uint32(0),) * math.ceil(self.num_disks / 32),
                    "was_inside": np.False_,
                }
        raise ValueError("start_clearance and clear_zone leave no room for disks in the field.")

    def _move(self, state: State, velocity: jax.Array, dt: float) -> State:
        x, y, dx, dy = state["x"], state["y"], dt * velocity[0], dt * velocity[1]
        margin = FLOAT32_MARGIN if dx.dtype == jnp.float32 else 0.0
        grow = margin * np.array([-1, -1, 1, 1])
        touched = [_touches(wall + grow, x, y, dx, dy) for wall in self.walls]
        blocked = functools.reduce(jnp.logical_or, touched, jnp.bool(False))
        # 0 or 1. XLA computes a division once, not in each kernel that reads it.
        free = 1 / jnp.where(blocked, jnp.inf, 1.0)
        dx, dy = free * dx, free * dy

        # Unrolled over the disks, so that XLA makes one kernel with no (disks, population) array.
        reciprocal = 1 / jnp.maximum(dx * dx + dy * dy, 1e-30)
        entered = [jnp.uint32(0)] * len(state["hit"])
        for index in range(self.num_disks):
            to_x, to_y = state["disks"][index, 0] - x, state["disks"][index, 1] - y
            along = (to_x * dx + to_y * dy) * reciprocal
            along = jnp.where(along < 0, 0.0, jnp.where(along > 1, 1.0, along))  # clip pays extra for NaNs
            within = (to_x - along * dx) ** 2 + (to_y - along * dy) ** 2 < (self.disk_radius + margin) ** 2
            entered[index // 32] |= jnp.where(within, np.uint32(1 << index % 32), np.uint32(0))
        counts = state["steps_left"] > 1
        return state | {
            "x": x + dx,
            "y": y + dy,
            "steps_left": state["steps_left"] - 1,
            "hit": tuple(jnp.where(counts, a | b, a) for a, b in zip(state["hit"], entered, strict=True)),
            "was_inside": is_inside(self.tunnel - grow, x, y),
        }

    def _step_cost(self, state: State, velocity: jax.Array) -> Terms:
        after = self._move(state, velocity, self.timestep)  # XLA shares this with the step itself
        newly_hit = sum(
            jax.lax.population_count(a ^ b) for a, b in zip(state["hit"], after["hit"], strict=True)
        )
        goal_x, goal_y = self.goal.tolist()
        return {
            "distance": ((state["x"] - goal_x) ** 2 + (state["y"] - goal_y) ** 2) / COST_INTERVAL,
            "effort": self.effort_weight / COST_INTERVAL * (velocity[0] ** 2 + velocity[1] ** 2),
            "disks": self.disk_penalty / self.timestep * newly_hit,
        }

    def succeeded(self, terms: Terms) -> Any:
        return (terms["outside"] == 0) & (terms["disks"] == 0)

    def disks_hit(self, states: State, xp: ModuleType = np) -> Any:
        """The bit mask as flags `(..., num_disks)`."""
        bits = [(word[..., None] >> np.arange(32, dtype=np.uint32)) & 1 for word in states["hit"]]
        empty = xp.zeros((*states["x"].shape, 0))  # for a field without disks
        return xp.concatenate([empty, *bits], axis=-1)[..., : self.num_disks] > 0

    def features(self, states: State, xp: ModuleType = np) -> Any:
        batch = len(states["x"])
        position = xp.stack([states["x"], states["y"]], axis=1)
        goal = xp.broadcast_to(self.goal, (batch, 2))
        disks = states["disks"].reshape(batch, -1)
        return xp.concatenate([position, goal, disks, self.disks_hit(states, xp)], axis=1)


def _boxes(name: str, value: Any) -> np.ndarray:
    boxes = checks.finite_array(name, value, (-1, 4))
    if (boxes[:, :2] > boxes[:, 2:]).any():
        raise ValueError(f"{name}: a box is (x0, y0, x1, y1) with x0 ≤ x1 and y0 ≤ y1.")
    return boxes


def is_inside(box: np.ndarray, x: Any, y: Any) -> Any:
    x0, y0, x1, y1 = box.tolist()
    return (x0 < x) & (x < x1) & (y0 < y) & (y < y1)


def _touches(box: np.ndarray, x: jax.Array, y: jax.Array, dx: jax.Array, dy: jax.Array) -> jax.Array:
    """Whether a segment touches a box: neither an axis nor the segment's normal separates them."""
    x0, y0, x1, y1 = box.tolist()
    half_width, half_height = (x1 - x0) / 2, (y1 - y0) / 2
    to_x, to_y = (x0 + x1) / 2 - (x + dx / 2), (y0 + y1) / 2 - (y + dy / 2)  # from middle to middle
    return (
        (jnp.abs(to_x) <= half_width + jnp.abs(dx) / 2)
        & (jnp.abs(to_y) <= half_height + jnp.abs(dy) / 2)
        & (jnp.abs(dx * to_y - dy * to_x) <= jnp.abs(dx) * half_height + jnp.abs(dy) * half_width)
    )
