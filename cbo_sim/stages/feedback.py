"""Linear feedback on the controls, from the state at the start of a knot."""

from cbo_sim.lanes.language import clip, stage
from cbo_sim.lanes.records import Table
from cbo_sim.memory.world import World


@stage
def feed_back(w: World, table: Table[float], knot: int) -> None:
    """A knot's row has the state to be in, and then for each actuator its two bounds and its gains."""
    size = w.nq + w.nv + w.na
    wanted = knot * (size + w.nactuator * (size + 2))
    for actuator in range(w.nactuator):
        row = wanted + size + actuator * (size + 2)
        ctrl = w.ctrl[actuator].value
        for index in range(size):
            ctrl -= table[row + 2 + index] * (w.state[index].value - table[wanted + index])
        w.ctrl[actuator].value = clip(ctrl, table[row], table[row + 1])
