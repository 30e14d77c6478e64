"""What a built-in task says about itself, to be found by name."""

import dataclasses
from typing import Any

from cbo_envs.core.task import Task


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
        control_recipe: the defaults of `cbo mpc`: the task's `options`, the `timing` (`duration`, `interval`,
            `horizon` and `knots`), and the controller's `settings`.
    """

    name: str
    env_id: str
    task_class: type[Task]
    recipe: dict[str, Any] = dataclasses.field(default_factory=dict)
    control_recipe: dict[str, Any] = dataclasses.field(default_factory=dict)
