"""What a built-in task says about itself, to be found by name."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

from cbo_envs.core.limits import Limits
from cbo_envs.core.task import Task

Constructor = Callable[..., None]


def passes_on(**defaults: Any) -> Callable[[Constructor], Constructor]:
    """Declares the `**options` that a constructor passes on to its base, with `interpolation` and `start_noise`.

    They join its signature, by which a task's options are checked, listed and stored.
    """
    defaults.setdefault("interpolation", "zero")
    defaults.setdefault("start_noise", 0.0)

    def declare(constructor: Constructor) -> Constructor:
        @functools.wraps(constructor)
        def with_defaults(self: Task, **options: Any) -> None:
            constructor(self, **defaults | options)

        task, *own, _ = inspect.signature(constructor).parameters.values()
        keyword = inspect.Parameter.KEYWORD_ONLY
        passed = [inspect.Parameter(name, keyword, default=value) for name, value in defaults.items()]
        vars(with_defaults)["__signature__"] = inspect.Signature([task, *passed, *own])
        return with_defaults

    return declare


@dataclasses.dataclass(frozen=True)
class Listing:
    """A built-in task's names and defaults. Its module holds one, as `LISTING`.

    Recipes are plain data, so a task needs no optimizer. Any key may be left out. Choose them on seeds from
    100 to 199: results are reported on seeds from 0.

    Attributes:
        name: for `make_problem` and the command line.
        env_id: for `gym.make` and `gym.make_vec`.
        task_class: its constructor takes keyword options only, all with defaults.
        recipe: the defaults of `cbo solve` and studies: the budget `max_evals`, the settings `shared` by all
            optimizers, and the best known `optimizer` with its own `settings`.
        control_recipe: the defaults of `cbo mpc`: the task's `options`, the `timing` (`duration` and
            `interval`), and the controller's `settings`.
        downloaded_controls: the number of controls, if the model is a download. Lists then need not make the task.
        limits: the default of that option, in a version that has them.
    """

    name: str
    env_id: str
    task_class: type[Task]
    recipe: dict[str, Any] = dataclasses.field(default_factory=dict)
    control_recipe: dict[str, Any] = dataclasses.field(default_factory=dict)
    downloaded_controls: int | None = None
    limits: Limits | None = None

    def within(self, limits: Limits) -> "Listing":
        """The next version, which a module lists as `WITHIN_LIMITS`. Limits change what counts as a success."""
        env_id = self.env_id.replace("-v0", "-v1")
        return dataclasses.replace(self, name=f"{self.name}-v1", env_id=env_id, limits=limits)

    def make(self, **options: Any) -> Task:
        if self.limits:
            options.setdefault("limits", self.limits)
        return self.task_class(**options)

    @property
    def options(self) -> dict[str, Any]:
        """The task's options, with their defaults."""
        parameters = list(inspect.signature(self.task_class.__init__).parameters.values())[1:]
        return {parameter.name: parameter.default for parameter in parameters}

    def shape_and_backends(self) -> tuple[tuple[int, int], tuple[str, ...]]:
        """Those of the task with its default options. Nothing is downloaded."""
        if self.downloaded_controls is not None:
            return (self.options["num_knots"], self.downloaded_controls), self.task_class.backends
        task = self.task_class(**self.options)
        return task.shape, task.backends
