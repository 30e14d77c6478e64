"""A reference plan for the tunnel, from the map: a shortest-path search, refined locally.

Covering a length `ds` at distance `r` from the goal costs `(r² + w v²) ds / v` per step length, which is
least, `2 √w r ds`, at the speed `v = r / √w`. So the best route is a shortest path under the weight `r`, and
Dijkstra's search finds it on a grid. SLSQP then moves the waypoints to the optimum of the true, discrete cost
along that route. A long plan has fewer waypoints than knots, and runs straight between them, so the work does
not grow with `num_knots`. The result is an upper bound on the global optimum, not a proof of it.
"""

import itertools
import math
import time
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from cbo_envs.tasks.tunnel import check
from cbo_envs.tasks.tunnel.model import COST_INTERVAL, TunnelModel, is_inside

GRID = 0.05
CLEARANCE = 1e-4  # kept from walls and disks, so that the plan is clean in float32 too
MAX_WAYPOINTS = 100
MAX_WALLS = 64
MAX_SECONDS = 20.0


def reference_plan(task: TunnelModel, disks: np.ndarray) -> np.ndarray | None:
    """The best clean plan found. None if there is none, if a knot is not a single step, or with too many walls.

    After `MAX_SECONDS` it gives up with a TimeoutError.
    """
    deadline = time.monotonic() + MAX_SECONDS

    def check_time(_: np.ndarray) -> None:
        if time.monotonic() > deadline:
            raise TimeoutError(f"the planner took longer than {MAX_SECONDS:g} s")

    if task.steps_per_knot != 1 or task.num_knots < 3 or len(task.walls) > MAX_WALLS:
        return None
    route = _shortest_route(task, disks)
    if route is None:
        return None
    # Which step rounds which corner is a discrete choice, so refine from several timings.
    best_cost, best_plan = np.inf, None
    for pace in (0.85, 0.9, 0.95, 1.0):
        knots, path = _timed(task, route, pace)
        hessian = _hessian(task, knots)
        path = _refined(task, disks, route, path, hessian, check_time)
        cost = np.sum((path - task.goal) * (hessian @ (path - task.goal)))
        if cost < best_cost and _is_clean(task, disks, path):
            spans = np.diff(knots, append=task.num_knots)
            velocities = np.diff(path, axis=0, append=path[-1:]) / (spans[:, None] * task.timestep)
            best_cost, best_plan = cost, velocities.repeat(spans, axis=0)
    return best_plan


def _is_clean(task: TunnelModel, disks: np.ndarray, path: np.ndarray) -> bool:
    starts, moves = path[:-1], np.diff(path, axis=0)
    enters_a_disk = (check.distances(disks, starts, moves) < task.disk_radius).any()
    is_blocked = check.touches_walls(task.walls, starts, moves).any()
    return bool(is_inside(task.tunnel, *path[-1]) and not enters_a_disk and not is_blocked)


def _shortest_route(task: TunnelModel, disks: np.ndarray) -> np.ndarray | None:
    """The polyline from the start to the grid node in the tunnel that is nearest the goal, if there is one."""
    landmarks = np.concatenate([disks, task.walls.reshape(-1, 2), [task.origin, task.goal]]) - task.origin
    spacing = max(GRID, np.ptp(landmarks) / 300, task.disk_radius / 50)
    margin = task.disk_radius + 4 * spacing
    low = np.floor((landmarks.min(axis=0) - margin) / spacing)
    high = np.ceil((landmarks.max(axis=0) + margin) / spacing)
    cells = np.stack(np.meshgrid(*map(np.arange, low, high + 1), indexing="ij"), axis=-1)
    index: np.ndarray = np.arange(cells.size // 2).reshape(cells.shape[:2])
    nodes = task.origin + spacing * cells.reshape(-1, 2)

    grown_walls = task.walls + CLEARANCE * np.array([-1, -1, 1, 1])
    edges = []
    for i, j in itertools.product(range(4), range(-3, 4)):  # 32 headings, each edge usable both ways
        if math.gcd(i, j) == 1 and (i, j) > (0, 0):
            sources = index[: len(index) - i, max(0, -j) : index.shape[1] - max(0, j)].ravel()
            starts, moves = nodes[sources], np.tile(spacing * np.array([i, j]), (len(sources), 1))
            free = ~check.touches_walls(grown_walls, starts, moves)
            free &= (check.distances(disks, starts, moves) > task.disk_radius + CLEARANCE).all(axis=1)
            weight = np.hypot(*moves.T) * (np.hypot(*(starts + moves / 2 - task.goal).T) + 1e-9)
            edges.append((weight[free], sources[free], sources[free] + i * index.shape[1] + j))
    weights, sources, targets = map(np.concatenate, zip(*edges, strict=True))
    graph = coo_array((weights, (sources, targets)), shape=(len(nodes), len(nodes))).tocsr()
    start = int(np.hypot(*(nodes - task.origin).T).argmin())
    lengths, previous = dijkstra(graph, directed=False, indices=start, return_predecessors=True)

    ends = np.flatnonzero(is_inside(task.tunnel, *nodes.T) & np.isfinite(lengths))
    if not len(ends):
        return None
    route = [ends[np.hypot(*(nodes[ends] - task.goal).T).argmin()]]
    while route[-1] != start:
        route.append(previous[route[-1]])
    return nodes[[*route[::-1], route[0]]]


def _timed(task: TunnelModel, route: np.ndarray, pace: float) -> tuple[np.ndarray, np.ndarray]:
    """Waypoints' knots and positions, at `pace` times the best speed, or faster if the horizon demands it."""
    reach = np.hypot(*((route[1:] + route[:-1]) / 2 - task.goal).T)
    lengths = np.hypot(*np.diff(route, axis=0).T)
    durations = lengths * np.sqrt(task.effort_weight + 1e-9) / (pace * (reach + 0.02))
    times = np.concatenate([[0], np.cumsum(durations)])
    end = task.timestep * (task.num_knots - 1)
    if not is_inside(task.tunnel, *(np.interp(end, times, axis) for axis in route.T)):
        times *= end / times[-1]
    knots = np.arange(task.num_knots) if task.num_knots <= MAX_WAYPOINTS else _spread(task, times, lengths)
    return knots, np.stack([np.interp(task.timestep * knots, times, axis) for axis in route.T], axis=1)


def _spread(task: TunnelModel, times: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Knots for waypoints: half at equal distances along the route, half at equal times, and the last."""
    covered = np.concatenate([[0], np.cumsum(lengths)])
    by_distance = np.interp(np.linspace(0, covered[-1], MAX_WAYPOINTS // 2), covered, times)
    by_time = np.linspace(0, min(times[-1], task.horizon), MAX_WAYPOINTS // 2)
    knots = np.concatenate([[0], by_distance, by_time, [task.horizon]]) / task.timestep
    knots = np.unique(np.minimum(knots.round(), task.num_knots - 1)).astype(int)
    # Where long knots make some of these the same, the earliest others take their place.
    spare = np.setdiff1d(np.arange(MAX_WAYPOINTS), knots)[: max(0, MAX_WAYPOINTS - len(knots))]
    return np.union1d(knots, spare)


def _hessian(task: TunnelModel, knots: np.ndarray) -> np.ndarray:
    """`H`, such that the running cost is the sum of `x H x` over both axes, for waypoints `x` from the goal."""
    # Over a straight span of n steps, step j is at a + (b − a) j / n. These are the sums of its square, for j < n.
    n = np.diff(knots).astype(float)
    of_start, of_both, of_end = np.array([(n + 1) * (2 * n + 1), n**2 - 1, (n - 1) * (2 * n - 1)]) / (6 * n)
    effort = task.effort_weight / (n * task.timestep**2)
    diagonal = np.append(of_start + effort, 1) + np.append(0, of_end + effort)
    beside = np.diag(of_both - effort, 1)
    return (np.diag(diagonal) + beside + beside.T) * task.timestep / COST_INTERVAL


def _refined(
    task: TunnelModel,
    disks: np.ndarray,
    route: np.ndarray,
    path: np.ndarray,
    hessian: np.ndarray,
    callback: Callable[[np.ndarray], None],
) -> np.ndarray:
    """The local optimum near `path`. It passes every obstacle on the side that `route` does."""
    count = len(path) - 1
    # In these coordinates the cost is a plain sum of squares, which SLSQP's first model already fits.
    unwhiten = np.linalg.inv(np.linalg.cholesky(hessian[1:, 1:]).T)
    unobstructed = task.goal - np.linalg.solve(hessian[1:, 1:], hessian[1:, :1] * (task.origin - task.goal))

    def positions(y: np.ndarray) -> np.ndarray:
        return np.concatenate([[task.origin], unobstructed + unwhiten @ y.reshape(count, 2)])

    for _ in range(3):  # as the path moves, other obstacles come near
        margins = _margins(task, disks, route, path)

        def jacobian(y: np.ndarray, margins: Callable[[np.ndarray], np.ndarray] = margins) -> np.ndarray:
            nudged = np.array([margins(positions(y + nudge)) for nudge in 1e-7 * np.eye(len(y))])
            return (nudged - margins(positions(y))).T / 1e-7

        solution = minimize(
            lambda y: (y @ y / 2, y),
            np.linalg.solve(unwhiten, path[1:] - unobstructed).ravel(),
            jac=True,
            method="SLSQP",
            callback=callback,
            constraints={
                "type": "ineq",
                "fun": lambda y, margins=margins: margins(positions(y)),
                "jac": jacobian,
            },
            options={"maxiter": 15, "ftol": 1e-6},
        )
        path = positions(solution.x)
    return path


def _margins(
    task: TunnelModel, disks: np.ndarray, route: np.ndarray, path: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """A function of a path near `path` that is at least 0 everywhere if the path is clean."""
    corners = task.walls[:, [0, 1, 0, 3, 2, 1, 2, 3]].reshape(-1, 2)
    centers = np.concatenate([disks, corners])
    radii = np.concatenate([np.full(len(disks), task.disk_radius), np.zeros(len(corners))]) + CLEARANCE
    segment, near = np.nonzero(check.distances(centers, path[:-1], np.diff(path, axis=0)) < radii + 0.3)
    point, wall = np.nonzero(_box_distance(task.walls, path[:, None]) < 0.3)

    pieces = np.diff(route, axis=0)
    nearest = check.distances(centers[near], route[:-1], pieces).argmin(axis=0)
    sides = _side(pieces[nearest], centers[near] - route[nearest])

    def margins(points: np.ndarray) -> np.ndarray:
        to, move = centers[near] - points[segment], points[segment + 1] - points[segment]
        along = np.clip((to * move).sum(axis=1) / np.maximum((move**2).sum(axis=1), 1e-30), 0, 1)
        distance = np.hypot(*(to - along[:, None] * move).T)
        wrong_side = (along > 0) & (along < 1) & (_side(move, to) * sides < 0)
        inside = np.concatenate([points[-1] - task.tunnel[:2], task.tunnel[2:] - points[-1]])
        off_walls = _box_distance(task.walls[wall], points[point])
        signed = np.where(wrong_side, -distance, distance)
        return np.concatenate([signed - radii[near], off_walls - CLEARANCE, inside - CLEARANCE])

    return margins


def _side(directions: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    return np.sign(directions[:, 0] * offsets[:, 1] - directions[:, 1] * offsets[:, 0])


def _box_distance(boxes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Signed: negative inside."""
    beyond = np.maximum(boxes[..., :2] - points, points - boxes[..., 2:])
    return np.linalg.norm(np.maximum(beyond, 0), axis=-1) + np.minimum(beyond.max(axis=-1), 0)
