"""mj_RungeKutta, of order 4. Its first evaluation of the dynamics has already been made."""

from cbo_sim.lanes.language import cat, stage, traced
from cbo_sim.lanes.records import Vec3
from cbo_sim.memory.tree import BALL, FREE, Cell
from cbo_sim.memory.world import World
from cbo_sim.stages.algebra import cross
from cbo_sim.stages.euler import advance_activations, integrate_positions
from cbo_sim.stages.forward import forward
from cbo_sim.stages.state import read3, write3


@stage
def runge_kutta(w: World) -> None:
    start, rate, mean, count = w.rk4_start[0], w.rk4_rate[0], w.rk4_mean[0], 2 * w.nv + w.na
    for index in range(w.nq + w.nv + w.na):
        start[index].value = w.state[index].value
    for index in range(count):
        mean[index].value, rate[index].value = 0.0, 0.0

    for step in range(4):
        seconds = w.timestep if step == 3 else 0.5 * w.timestep
        if step > 0:
            _move(w, rate, seconds)
            forward(w)
        _read_rates(w, rate, seconds)
        weight = 1 / 6 if step == 0 or step == 3 else 1 / 3
        for index in range(count):
            mean[index].value += weight * rate[index].value
    _move(w, mean, w.timestep)
    advance_activations(w, start[w.nq + w.nv], mean[2 * w.nv])


@stage
def _move(w: World, rate: Cell, seconds: float) -> None:
    integrate_positions(w, w.rk4_start[0], rate, seconds)
    for index in range(w.nv + w.na):
        w.state[w.nq + index].value = w.rk4_start[w.nq + index].value + seconds * rate[w.nv + index].value


@traced
def _rate_of_turn(turn: Vec3, spin: Vec3) -> Vec3:
    """How fast the rotation vector from the start changes (Munthe-Kaas)."""
    swept = cross(turn, spin)
    return spin + swept * 0.5 + cross(turn, swept) * (1 / 12)


@stage
def _read_rates(w: World, rate: Cell, seconds: float) -> None:
    """Replace `rate`, which led to this stage in `seconds`, by the rates at this stage."""
    for dof in range(w.nv):
        link = w.links[w.first_dof + dof]
        link.saved = rate[dof].value * seconds
        rate[dof].value, rate[w.nv + dof].value = w.qvel[dof].value, w.qacc[dof].value
        if link.kind in (FREE, BALL):
            turn = cat(link[-2].saved, link[-1].saved, link.saved)
            write3(rate[dof - 2], _rate_of_turn(turn, read3(w.qvel[dof - 2])))
    for index in range(w.na):
        rate[2 * w.nv + index].value = w.act_dot[index].value
