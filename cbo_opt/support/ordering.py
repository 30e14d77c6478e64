"""Matches the points that are told to those that were asked."""

import numpy as np

ROUNDING = 0.05  # of a batch's spread. A told point that is this near to an asked one stands for it


def asked_order(asked: np.ndarray, told: np.ndarray) -> np.ndarray:
    """Indices that put the rows of `told` in the order of `asked`. Points that the caller changed stay in place."""
    from scipy.spatial import KDTree  # slow to import

    order, moved = np.arange(len(asked)), np.flatnonzero((told != asked).any(axis=1))
    if len(moved) < 2:
        return order
    scale = np.ptp(asked, axis=0).astype(float) / 4 + 1e-5 * np.abs(asked).max(axis=0) + 1e-100
    tree = KDTree(asked[moved] / scale)
    # Equal points, as in a corner of the bounds, get the same label. One that is near to none gets len(moved).
    asked_labels, told_labels = (
        tree.query(points[moved] / scale, p=np.inf, distance_upper_bound=ROUNDING)[1]
        for points in (asked, told)
    )
    if np.array_equal(np.sort(asked_labels), np.sort(told_labels)):
        order[moved[np.argsort(asked_labels, stable=True)]] = moved[np.argsort(told_labels, stable=True)]
        return order
    known = {point.tobytes() for point in asked}
    misplaced = sum(point.tobytes() in known for point in told[moved])
    if misplaced > max(1, len(asked) - len(moved)):
        raise ValueError(
            "x holds the asked points in another order, with some of them changed, repeated or left out. "
            "Tell each point once, or keep the order of ask()."
        )
    return order
