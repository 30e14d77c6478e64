"""A task under receding-horizon control, with the controls to disturb and change it."""

import collections
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import viser

import cbo_opt
from cbo_bench.viewer.handling import Forces, Goals
from cbo_bench.viewer.panel import Note, PauseButton, TermPlot
from cbo_bench.viewer.plant import Plant
from cbo_bench.viewer.rollouts import Rollouts
from cbo_bench.viewer.scene import RobotScene, make_scene
from cbo_plan import Controller

IDLE_SECONDS = 0.04  # between ticks while nothing runs
DETAILS_SECONDS = 0.15  # between updates of the rollouts, the plot and the times, at least
DETAILS_SHARE = 0.15  # of all time that those may take, at most
PLOTTED = 150  # points
TIMED_STEPS = 50
TRAIL = 500  # states, for a task's own picture
MOST_WEIGHT = 10.0


class Live:
    """The page's callbacks only set values. `tick` reads them, so one thread does all the physics.

    Args:
        make_controller: from an optimizer's name.
    """

    def __init__(
        self,
        server: viser.ViserServer,
        plant: Plant,
        controller: Controller,
        optimizer: str,
        make_controller: Callable[[str], Controller],
    ) -> None:
        self.plant, self.controller = plant, controller
        self._optimizer_in_use, self._make_controller = optimizer, make_controller
        self._planning_seconds: collections.deque[float] = collections.deque(maxlen=TIMED_STEPS)
        self._step_starts: collections.deque[float] = collections.deque(maxlen=TIMED_STEPS)
        self._plotted: collections.deque[list[float]] = collections.deque(maxlen=PLOTTED)
        self._trail: collections.deque[Any] = collections.deque(maxlen=TRAIL)
        self._details_due = 0.0

        task, gui = controller.model.task, server.gui
        self._status, self._warning = Note(server, "Starting"), Note(server, color="#c92a2a")
        self.pause, self.reset_asked = PauseButton(server), threading.Event()
        gui.add_button("Reset").on_click(lambda _: self.reset_asked.set())
        self.optimizer = gui.add_dropdown("Optimizer", list(dict.fromkeys([optimizer, *cbo_opt.NATIVE])))
        self.scene = make_scene(server, task, [plant.state])
        self.goals = self.forces = self._rollouts = None
        if isinstance(self.scene, RobotScene):
            self._rollouts = Rollouts(server, self.scene.model)
            self.goals, self.forces = Goals(server, self.scene, plant), Forces(server, self.scene)
            goal = (
                "Drag the arrows to move a goal." if self.goals.handles else "This task has no goal to drag."
            )
            Note(server, f"Drag a body to pull it. {goal}")
        self._terms = [name for name in task.term_names if name != "termination" or not task.can_end_early]
        self._plot = TermPlot(server, "The best plan's cost", self._terms)
        with gui.add_folder("Cost weights"):
            self.weights = {name: gui.add_slider(name, 0.0, MOST_WEIGHT, 0.05, 1.0) for name in self._terms}
        self._weights_in_use = dict.fromkeys(self._terms, 1.0)

    def tick(self) -> float:
        """Take in what the user changed, and make a step unless paused. Returns the seconds until the next is due."""
        if self.reset_asked.is_set():
            self._reset()
        if self.optimizer.value != self._optimizer_in_use:
            self._switch_optimizer(self.optimizer.value)
        if self.goals is not None:
            self.goals.apply()
        self._apply_weights()
        if self.pause.is_paused or self.plant.ending:
            self._step_starts.clear()
            if self.goals is not None:
                self.scene.show(self.plant.state)
            return IDLE_SECONDS
        self._step()
        return self.plant.interval

    def _reset(self) -> None:
        self.reset_asked.clear()
        for part in (self.plant, self.controller, self.goals, self.forces):
            if part is not None:
                part.reset()
        if self._rollouts is not None:
            self._rollouts.hide()
        self._plotted.clear()
        self._plot.draw(np.zeros(1), np.full((1, len(self._terms)), np.nan))
        self._trail.clear()
        self._warning.write()
        self._write_status()
        self.scene.show(self.plant.state)

    def _switch_optimizer(self, name: str) -> None:
        self._status.write(f"Compiling {name}, which takes a few seconds")
        try:
            controller = self._make_controller(name)
            for _ in range(2):  # now, so that it does not count as planning
                controller.act(self.plant.state)
            controller.reset()
        except Exception as error:  # such as a setting that only another optimizer has
            self._warning.write(f"{name} cannot be used: {error}")
            self.optimizer.value = self._optimizer_in_use
        else:
            self.controller = controller
            self._optimizer_in_use = name
            self._weights_in_use = dict.fromkeys(self._terms, 1.0)
            self._planning_seconds.clear()
            self._write_ending()
        self._step_starts.clear()
        self._write_status()

    def _apply_weights(self) -> None:
        for slider in self.weights.values():
            if not 0 <= slider.value <= MOST_WEIGHT:  # it was typed
                slider.value = float(np.clip(np.nan_to_num(slider.value), 0, MOST_WEIGHT))
        weights = {name: float(slider.value) for name, slider in self.weights.items()}
        if weights != self._weights_in_use:
            self.controller.set_weights(weights)
            self._weights_in_use = weights

    def _step(self) -> None:
        plant, started = self.plant, time.perf_counter()
        control = self.controller.act(plant.state)
        self._planning_seconds.append(time.perf_counter() - started)
        self._step_starts.append(started)
        if started >= self._details_due:
            self._show_details()
        self._trail.append(plant.state)
        plant.step(control, None if self.forces is None else self.forces.over(plant.interval))
        self.scene.show(plant.state, list(self._trail))
        if plant.ending:
            self._write_ending()

    def _write_ending(self) -> None:
        self._warning.write(f"{self.plant.ending} Press Reset." if self.plant.ending else "")

    def _show_details(self) -> None:
        started, controller = time.perf_counter(), self.controller
        problem = controller.model.starting_at(self.plant.state)
        terms = problem.rollout(controller.plan).terms
        self._plotted.append([self.plant.time, *(terms[name] for name in self._terms)])
        table = np.array(self._plotted)
        self._plot.draw(table[:, 0], table[:, 1:])
        if self._rollouts is not None:
            self._rollouts.draw(problem, controller.plan, controller.samples)
        self._write_status()
        spent = time.perf_counter() - started
        self._details_due = started + np.clip(spent / DETAILS_SHARE, DETAILS_SECONDS, 1.0)

    def _write_status(self) -> None:
        interval, starts = self.plant.interval, self._step_starts
        clock = f"Time {self.plant.time:.1f} s"
        if len(starts) > 1:
            clock += f", at {interval * (len(starts) - 1) / (starts[-1] - starts[0]):.2f}× real time"
        lines = [clock]
        if self._planning_seconds:
            median = np.median(self._planning_seconds)
            lines.append(f"Planning takes {1000 * median:.1f} ms of each {1000 * interval:.4g} ms")
        if self.controller.last_step_failed:
            lines.append("Every rollout failed, so the last plan is kept.")
        self._status.write(*lines)
