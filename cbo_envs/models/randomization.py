"""How plants differ from their model. Robust problems, environments and `cbo_plan.evaluate` all take this."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import mujoco

from cbo_common import checks
from cbo_envs.models import disturbances, random_models

MAX_SAMPLES, MAX_SUBSTEPS = 10_000, 32
MAX_LATENCY = 1.0  # seconds
PUSH = 0.5  # m/s, of a robot's conditions with pushes
FIXED_BASE_NOISE = 0.2  # an arm has finer encoders than a legged robot, and nothing shakes them
FULL_SIZE = 0.3  # metres. A smaller robot's centre of mass is off by less


@dataclasses.dataclass(frozen=True)
class Randomization:
    """All draws are uniform, but for the start's noise. A spread `s` is a factor from `1 ± s`.

    Attributes:
        samples: randomized plants, or worlds.
        mass: the spread of each body's mass and inertia.
        friction: the spread of sliding friction, or its least and greatest factor. A plant has one for all contacts.
        gain: the spread of each actuator's strength: its gain, and its stiffness and damping with it.
        start_noise: the deviation of Gaussian noise on the start's positions and velocities.
        reduce: for a robust problem, "mean", "worst" or "cvar" over the worlds' total costs.
        tail: the share of worst worlds that "cvar" averages.
        latency: each plant's commands come from 0 to this many seconds late.
        sensor_noise: a factor on a legged robot's noise, which docs/feedback.md lists.
        push: every 1 to 3 s, the base's speed jumps by up to this many m/s, and its spin with it.
        center_of_mass: that of the trunk is off by up to this many metres along each axis.
        rate: for `evaluate`, commands a second, each held until the next. By default the controller's own.
        substeps: for `evaluate`, a plant's physics steps in one of the task's.
    """

    samples: int = 8
    mass: float = 0.0
    friction: float | tuple[float, float] = 0.0
    gain: float = 0.0
    start_noise: float = 0.0
    reduce: str = "mean"
    tail: float = 0.25
    latency: float = 0.0
    sensor_noise: float = 0.0
    push: float = 0.0
    center_of_mass: float = 0.0
    rate: float | None = None
    substeps: int = 1

    def __post_init__(self) -> None:
        vars(self)["samples"] = checks.whole("samples", self.samples, maximum=MAX_SAMPLES)
        vars(self)["substeps"] = checks.whole("substeps", self.substeps, maximum=MAX_SUBSTEPS)
        checks.choice("reduction", self.reduce, ("mean", "worst", "cvar"))
        for name in ("start_noise", "sensor_noise", "push", "center_of_mass"):
            checks.non_negative(name, getattr(self, name))
        checks.number("latency, in seconds,", self.latency, high=MAX_LATENCY)
        if self.rate is not None:
            checks.positive("rate", self.rate)
        spreads = ["mass", "gain"]
        if isinstance(self.friction, tuple | list):
            low, high = vars(self)["friction"] = tuple(
                checks.finite_array("friction", self.friction, (2,)).tolist()
            )
            checks.number("friction's greatest factor", high, checks.positive("friction's least factor", low))
        else:
            spreads.append("friction")
        for name in spreads:
            if checks.non_negative(name, getattr(self, name)) >= 1:
                raise ValueError(
                    f"{name} is a relative spread and must be below 1, got {getattr(self, name)}."
                )
        checks.number("tail, a share,", self.tail, high=1, above=True)

    @classmethod
    def of_a_robot(cls, model: mujoco.MjModel, samples: int = 40, *, pushes: bool = False) -> Self:
        """A robot's conditions, as far as they apply to this model. They follow those of mjlab and BeyondMimic."""
        trunk = disturbances.floating_base(model)
        shift = 0.0 if trunk is None else 0.025 * min(1, disturbances.size(model, trunk) / FULL_SIZE)
        return cls(
            samples,
            mass=0.1,
            friction=0.0 if random_models.why_no_friction(model) else (0.5, 1.2),
            gain=0.0 if random_models.why_no_gain(model) else 0.1,
            latency=0.02,
            sensor_noise=FIXED_BASE_NOISE if trunk is None else 1.0,
            push=PUSH * (pushes and trunk is not None),
            center_of_mass=0.0 if random_models.why_no_center_of_mass(model) else shift,
            rate=50,
        )

    @classmethod
    def given_as(cls, option: str, value: Any) -> Self:
        """From an instance, or a dict of its fields."""
        if isinstance(value, Mapping):
            for key in value:
                checks.choice(f"{option} option", key, [field.name for field in dataclasses.fields(cls)])
            return cls(**value)
        if not isinstance(value, cls):
            raise ValueError(
                f"{option} must be a Randomization or a dict of its fields, got {checks.shown(value)}."
            )
        return value

    def check_effects(self, model: mujoco.MjModel) -> None:
        """Refuse a spread that would change nothing."""
        reasons = {
            "friction": random_models.why_no_friction,
            "gain": random_models.why_no_gain,
            "push": random_models.why_no_push,
            "center_of_mass": random_models.why_no_center_of_mass,
        }
        for name, why_not in reasons.items():
            if (value := getattr(self, name)) and (reason := why_not(model)):
                raise ValueError(f"{name}={value} would not do what it says, because {reason}. Leave it out.")

    def drawer(self, model: mujoco.MjModel) -> random_models.Drawer:
        """What draws the plants' models."""
        return random_models.Drawer(model, self.mass, self.friction, self.gain, self.center_of_mass)

    def __repr__(self) -> str:
        """Stored runs hold this text, so fields from `latency` on show only if they are set."""
        fields = dataclasses.fields(self)
        shown = [
            one.name for at, one in enumerate(fields) if at < 7 or getattr(self, one.name) != one.default
        ]
        return f"Randomization({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    def in_words(self) -> str:
        friction = "{0[0]:g} to {0[1]:g} times" if isinstance(self.friction, tuple) else "±{:.0%}"
        parts = [
            self.mass and f"masses ±{self.mass:.0%}",
            self.friction and f"friction {friction.format(self.friction)}",
            self.gain and f"actuators ±{self.gain:.0%}",
            self.center_of_mass and f"the trunk's centre ±{100 * self.center_of_mass:.2g} cm",
            self.start_noise and f"start noise of {self.start_noise:g}",
            self.substeps > 1 and f"1/{self.substeps} of the time step",
            self.rate and f"commands at {self.rate:g} Hz",
            self.latency and f"up to {1000 * self.latency:g} ms late",
            self.sensor_noise and f"sensor noise ×{self.sensor_noise:g}",
            self.push and f"pushes of {self.push:g} m/s",
        ]
        return ", ".join(str(part) for part in parts if part) or "the task's own model"
