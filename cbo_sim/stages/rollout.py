"""The kernel's entry: load rows into the lanes, step them, and store where they end."""

from cbo_sim.lanes.language import (
    LANES,
    any_lane,
    as_reals,
    export_lane,
    flush_denormals,
    only_lane,
    restore_mode,
    stage,
)
from cbo_sim.lanes.records import Table
from cbo_sim.memory.probes import NEEDS_FORCES, NEEDS_KINEMATICS
from cbo_sim.memory.tree import Cell
from cbo_sim.memory.world import DIVERGED, RK4, SOUND, Job, World
from cbo_sim.stages.euler import euler
from cbo_sim.stages.feedback import feed_back
from cbo_sim.stages.forward import forward
from cbo_sim.stages.kinematics import kinematics, place_fixed_links
from cbo_sim.stages.runge_kutta import runge_kutta
from cbo_sim.stages.sensors import record
from cbo_sim.stages.state import alive, check_cells, fail
from cbo_sim.stages.tendons import place_terms, tendon_kinematics


@stage
def run(w: World, job: Job) -> None:
    """Work until the job is done, or has had `steps_left` steps."""
    mode = flush_denormals()
    while job.row < job.end_row and job.steps_left > 0:
        if job.step < 0:
            _load(w, job)
        if job.step < job.end_step:
            _step(w, job)
        if job.step == job.end_step:
            _finish(w, job)
    restore_mode(mode)


@stage
def _gather(job: Job, cells: Cell, count: int, rows: Table[float], stride: int, offset: int) -> None:
    """Numbers `offset` to `offset + count` of each lane's row. Lanes past the last row repeat it."""
    reals = as_reals(cells)
    for lane in range(LANES):
        start = min(job.row + lane, job.end_row - 1) * stride + offset
        for index in range(count):
            reals[index * LANES + lane] = rows[start + index]


@stage
def _load(w: World, job: Job) -> None:
    _gather(job, w.state[0], w.nstate, job.starts, job.start_stride, 0)
    w.status = SOUND
    for lane in range(LANES):
        w.times[lane] = job.starts[min(job.row + lane, job.end_row - 1) * job.start_stride + w.nstate]
        if job.row + lane >= job.end_row:
            fail(w, only_lane(lane), DIVERGED)
    check_cells(w, w.state[0], w.nstate)
    if job.has_weights:
        size = job.num_knots * w.nactuator
        _gather(job, job.knots[0], size, job.plans, size, 0)
    place_fixed_links(w)
    place_terms(w)
    w.stamp += 2  # no constraint starts from what other rollouts left in it
    w.is_fresh = 1
    job.step = job.first_step


@stage
def _set_controls(w: World, job: Job) -> None:
    count = w.nactuator
    if job.has_weights:
        for index in range(count):
            w.ctrl[index].value = 0.0
        for knot in range(job.num_knots):
            weight = job.weights[job.step * job.num_knots + knot]
            if weight != 0.0:
                for index in range(count):
                    w.ctrl[index].value += weight * job.knots[knot * count + index].value
    elif job.step % job.hold == 0 or job.step == job.first_step:
        _gather(job, w.ctrl[0], count, job.plans, job.num_knots * count, job.step // job.hold * count)
        if job.has_feedback:
            feed_back(w, job.feedback, job.step // job.hold)
    else:
        return
    check_cells(w, w.ctrl[0], count)


@stage
def _step(w: World, job: Job) -> None:
    job.steps_left -= 1
    if not any_lane(alive(w)):
        job.step += 1
        job.running[0].filled += 1
        return
    _set_controls(w, job)
    forward(w)
    record(w, job.running[0])
    if w.integrator == RK4:
        runge_kutta(w)
    else:
        euler(w)
    for lane in range(LANES):
        w.times[lane] += w.timestep
    job.step += 1


@stage
def _finish(w: World, job: Job) -> None:
    check_cells(w, w.state[0], w.nq + w.nv + w.na)
    reals, rows = as_reals(w.state), min(LANES, job.end_row - job.row)
    for lane in range(rows):
        start = (job.row + lane) * (w.nstate + 1)
        for index in range(w.nstate):
            job.ends[start + index] = reals[index * LANES + lane]
        job.ends[start + w.nstate] = w.times[lane]

    terminal = job.terminal[0]
    if terminal.needs == NEEDS_FORCES:
        forward(w)
    elif terminal.needs == NEEDS_KINEMATICS:
        kinematics(w)
        tendon_kinematics(w)
    record(w, terminal)
    for lane in range(rows):
        export_lane(w.status, lane, job.statuses, job.row + lane)
    job.row += LANES
    job.step = -1
