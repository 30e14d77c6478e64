"""A stored plan, played in a loop, with a time slider."""

import dataclasses
import time
from typing import Any

import numpy as np
import viser

import cbo_envs
from cbo_bench.viewer.panel import Note, PauseButton, TermPlot
from cbo_bench.viewer.scene import make_scene
from cbo_envs.problems.problem import play

FPS = 50
MAX_FRAMES = 3000
REST_SECONDS = 1.0  # on the outcome, before the loop starts again
_SPEEDS = {"0.1×": 0.1, "0.25×": 0.25, "0.5×": 0.5, "1×": 1.0, "2×": 2.0}


@dataclasses.dataclass(frozen=True)
class Motion:
    times: np.ndarray
    states: list[Any]
    paid: np.ndarray  # (times, terms): the cost so far. The last row includes the terminal cost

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
        Note(server, outcome)
        TermPlot(server, "Cost so far", task.term_names).draw(motion.times, motion.paid)
        self._ticked = time.perf_counter()

    def seek(self, event: viser.GuiEvent[Any]) -> None:
        if event.client is None:  # playback moved the slider
            return
        was_playing, chosen = not self._pause.is_paused, self.slider.value
        self._pause.set(True)
        self._clock = chosen
        if (
            was_playing
        ):  # times on their way to the tab would replace the chosen one, and only a change is sent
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
            self._frame = frame
            self.scene.show(self._motion.states[frame], self._motion.states[:frame])
        return 1 / FPS


def _round_step(duration: float) -> float:
    """A power of ten that gives the slider from a hundred to a thousand stops."""
    return 10.0 ** np.floor(np.log10(duration / 100)).item()
