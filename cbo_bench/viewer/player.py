"""A stored plan, played in a loop, with a time slider."""

import dataclasses
import time
from typing import Any

import numpy as np
import viser

import cbo_envs
from cbo_bench.viewer.ghost import Ghost
from cbo_bench.viewer.panel import Note, PauseButton, TermPlot
from cbo_bench.viewer.scene import RobotScene, make_scene
from cbo_envs.problems.problem import play

FPS = 50
MAX_FRAMES = 3000
REST_SECONDS = 1.0  # on the outcome, before the loop starts again
PLOT_SECONDS = 0.1  # between its updates
_SPEEDS = {"0.1×": 0.1, "0.25×": 0.25, "0.5×": 0.5, "1×": 1.0, "2×": 2.0}


@dataclasses.dataclass(frozen=True)
class Motion:
    times: np.ndarray
    states: list[Any]
    paid: np.ndarray  # (times, terms): the cost so far. The last row includes the terminal cost
    plot: str = "Cost so far"
    ghosts: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # other motions' qpos, by label
    picture: np.ndarray | None = None

    @classmethod
    def of(cls, problem: cbo_envs.Problem, plan: np.ndarray) -> "Motion":
        """Up to where the plan ends, or diverges."""
        playback, timestep = play(problem, plan), problem.task.timestep
        count = np.clip(round(playback.last_step * timestep * FPS) + 1, 2, MAX_FRAMES)
        steps = np.unique(np.linspace(0, playback.last_step, count).round())
        moments = playback.at(steps)
        paid = np.array([moment.paid for moment in moments])
        if not playback.diverged:
            paid[-1] += playback.weights * playback.final_terms()
        return cls(steps * timestep, [moment.state for moment in moments], paid)

    def beside(self, times: np.ndarray, states: list[Any]) -> "Motion":
        """Another motion, with this one as its ghost."""
        paid = self.paid[self._rows_at(times)]
        return Motion(times, states, paid, "The plan's cost so far", {"Plan": self.qpos_at(times)})

    def _rows_at(self, times: np.ndarray) -> np.ndarray:
        return np.abs(self.times - times[:, None]).argmin(axis=1)

    def qpos_at(self, times: np.ndarray) -> np.ndarray:
        return np.array([self.states[row]["qpos"] for row in self._rows_at(times)])


class Player:
    def __init__(self, server: viser.ViserServer, task: cbo_envs.Task, motion: Motion, outcome: str) -> None:
        self._motion, self._duration = motion, float(motion.times[-1])
        self._clock, self._frame = 0.0, 0
        self._pause = PauseButton(server)
        end = round(max(self._duration, task.timestep), 6)
        self.slider = server.gui.add_slider("Time (s)", 0.0, end, _round_step(end), 0.0)
        self.slider.on_update(self.seek)
        self._speed = server.gui.add_dropdown("Speed", list(_SPEEDS), initial_value="1×")
        self.scene = make_scene(server, task, motion.states)
        self.ghosts = {}
        if isinstance(self.scene, RobotScene):
            model = self.scene.model
            self.ghosts = {
                label: Ghost(server, model, label, number) for number, label in enumerate(motion.ghosts)
            }
        if motion.picture is not None:
            server.gui.add_image(motion.picture)
        Note(server, outcome)
        self.plot = TermPlot(server, motion.plot, task.term_names)
        self._ticked = self._plotted = time.perf_counter()
        self._plotted_frame = -1
        self._show(0)
        self._draw_plot()

    def seek(self, event: viser.GuiEvent[Any]) -> None:
        if event.client is None:  # playback moved the slider
            return
        was_playing, chosen = not self._pause.is_paused, self.slider.value
        self._pause.set(True)
        self._clock = chosen
        # Times on their way to the tab would replace the chosen one, and only a change is sent.
        if was_playing:
            self.slider.value = -1
            self.slider.value = chosen

    def tick(self) -> float:
        """Show the present frame. Returns the seconds until the next is due."""
        now = time.perf_counter()
        elapsed, self._ticked = min(now - self._ticked, 0.5), now
        if not self._pause.is_paused:
            speed = _SPEEDS[self._speed.value]
            self._clock = (self._clock + speed * elapsed) % (self._duration + speed * REST_SECONDS)
            self.slider.value = round(min(self._clock, self._duration), 4)
        frame = int(np.abs(self._motion.times - self._clock).argmin())
        if frame != self._frame:
            self._show(frame)
        if frame != self._plotted_frame and (self._pause.is_paused or now - self._plotted > PLOT_SECONDS):
            self._plotted = now
            self._draw_plot()
        return 1 / FPS

    def _show(self, frame: int) -> None:
        self._frame, motion = frame, self._motion
        self.scene.show(motion.states[frame], motion.states[:frame])
        for label, ghost in self.ghosts.items():
            ghost.show(motion.ghosts[label][frame])

    def _draw_plot(self) -> None:
        """Up to the present, on the axes of the whole motion."""
        motion, self._plotted_frame = self._motion, self._frame
        self.plot.draw(motion.times, motion.paid, rows=self._frame + 1)


def _round_step(duration: float) -> float:
    """A power of ten that gives the slider from a hundred to a thousand stops."""
    return 10.0 ** np.floor(np.log10(duration / 100)).item()
