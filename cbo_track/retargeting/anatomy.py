"""Which joints of a skeleton are its hips, knees, ankles, shoulders, elbows, wrists and head. No name is read."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cbo_common import checks
from cbo_track.retargeting.branches import Tree
from cbo_track.retargeting.bvh import Skeleton
from cbo_track.retargeting.vectors import across, angle, length, unit

SAMPLES = 300  # frames
TWIST_KINK, TWIST_PLAY = np.radians([15, 3])  # the most that a twist joint is bent, and that its bend changes
STIFF = np.radians(25)  # a joint that never bends by more may be one too
ADVICE = "If it is a person, name the hips, knees, ankles, shoulders, elbows and wrists with --limbs."


class Anatomy(NamedTuple):
    """Indices of joints. `limbs` has the top, middle, end and tip of each of LIMBS. The tip may be the end."""

    limbs: np.ndarray
    pelvis: int
    chest: int
    head: int | None


def find_anatomy(skeleton: Skeleton, named: Sequence[str] | None) -> Anatomy:
    """`named` are the top, middle and end of each limb."""
    places = skeleton.places[:: len(skeleton.places) // SAMPLES + 1]
    lengths = np.median(length(places - places[:, skeleton.parents]), axis=0) * (skeleton.parents >= 0)
    tree = Tree(skeleton.parents, np.where(lengths > 1e-3 * np.percentile(lengths, 80), lengths, 0))
    if named is None:
        pairs = tree.limb_pairs(skeleton.names, 2, ADVICE)
        limbs = np.array([limb for pair in pairs for limb in _joints_of_pair(tree, places, pair)])
        limbs = _legs_first(tree, places, limbs)
        _refuse_four_legs(tree, places, limbs)
    else:
        limbs = _named_joints(tree, skeleton.names, named)
    limbs = np.column_stack([limbs, [_tip(tree, places, middle, end) for _, middle, end in limbs]])
    limbs = _left_first(places, limbs) if named is None else limbs
    pelvis, chest = tree.fork(*limbs[:2, 0]), tree.fork(*limbs[2:, 0])
    return Anatomy(limbs, pelvis, chest, _head(tree, limbs, chest))


def _named_joints(tree: Tree, names: list[str], named: Sequence[str]) -> np.ndarray:
    if len(named) != 12:
        raise ValueError(
            "--limbs takes 12 joints, with commas: the left hip, knee and ankle, the right ones, the left shoulder, "
            f"elbow and wrist, and the right ones. Got {len(named)}."
        )
    spelt = [checks.any_case("joint", name, dict.fromkeys(names)) for name in named]
    limbs = np.reshape([names.index(name) for name in spelt], (4, 3))
    for above, below in np.vstack([limbs[:, :2], limbs[:, 1:]]):
        between = [joint for joint in tree.ancestry(below) if joint > above]
        if above not in tree.ancestry(below) or not tree.lengths[between].any():
            raise ValueError(f"--limbs: no bone leads from {names[above]} down to {names[below]}.")
    if len(set(limbs.flat)) < 12:
        raise ValueError("--limbs names a joint twice.")
    return limbs


def _joints_of_pair(tree: Tree, places: np.ndarray, pair: list[list[int]]) -> list[list[int]]:
    """Of joints in one place the first counts. Collar and hip bones that start together at the spine are left out."""
    paths = []
    for path in pair:
        longest = np.sort(tree.lengths[path[1:]])[-2:]
        paths.append([path[0], *(joint for joint in path[1:] if tree.lengths[joint] >= 0.04 * longest.min())])
    while min(map(len, paths)) > 3:
        if length(places[:, paths[0][0]] - places[:, paths[1][0]]).mean() > 0.06 * tree.reach[paths[0][0]]:
            break
        paths = [path[1:] for path in paths]
    return [[path[index] for index in _two_long_bones(places[:, path])] for path in paths]


def _two_long_bones(points: np.ndarray) -> tuple[int, int, int]:
    """The three points that span the longest two bones of about one length. A bone goes on through twist joints."""
    bones = np.diff(points, axis=1)
    bends = angle(bones[:, :-1], bones[:, 1:])
    is_twist = (bends.mean(axis=0) < TWIST_KINK) & (np.ptp(bends, axis=0) < TWIST_PLAY)
    passes = np.pad(np.where(is_twist, 1, 0.75 * np.exp(-((bends.max(axis=0) / STIFF) ** 2))), 1)
    along = np.append(0, np.cumsum(length(bones).mean(axis=0)))

    def score(joints: tuple[int, int, int]) -> float:
        top, middle, end = joints
        upper, lower = along[middle] - along[top], along[end] - along[middle]
        straightness = passes[top + 1 : middle].prod() * passes[middle + 1 : end].prod()
        return straightness * upper * lower / (1 + (np.log(lower / upper / 0.95) / 0.3) ** 2)

    return max(itertools.combinations(range(len(along)), 3), key=score)


def _legs_first(tree: Tree, places: np.ndarray, limbs: np.ndarray) -> np.ndarray:
    """Legs are longer than arms, closer together, and nearer to the root. Two of the three decide."""
    reach = length(np.diff(places[:, limbs], axis=2)).sum(axis=2).mean(axis=0)
    widths = length(places[:, limbs[::2, 0]] - places[:, limbs[1::2, 0]]).mean(axis=0)
    depths = [len(tree.ancestry(tree.fork(*pair))) for pair in limbs[:, 0].reshape(2, 2)]
    votes = np.sum([reach[0] > reach[2], widths[0] < widths[1], depths[0] <= depths[1]])
    return limbs if votes > 1 else limbs[[2, 3, 0, 1]]


def _refuse_four_legs(tree: Tree, places: np.ndarray, limbs: np.ndarray) -> None:
    """Such an animal's trunk is square to its legs, and its arms reach as far down."""
    spans = places[:, [tree.paths[end][-1] for end in limbs[:, 2]]] - places[:, limbs[:, 0]]
    legs, arms = spans[:, :2].mean(axis=1), spans[:, 2:].mean(axis=1)
    trunk = places[:, limbs[2:, 0]].mean(axis=1) - places[:, limbs[:2, 0]].mean(axis=1)
    is_level = np.abs(np.vecdot(unit(legs), unit(trunk))) < 0.6
    if np.mean(is_level & (np.vecdot(arms, legs) > 0.7 * np.vecdot(legs, legs))) > 0.7:
        raise ValueError(f"it stands on four legs, so it is no biped. {ADVICE}")


def _tip(tree: Tree, places: np.ndarray, middle: int, end: int) -> int:
    """The first joint that is well beyond the ankle or wrist, such as a toe or a knuckle."""
    path = tree.paths[end]
    distances = length(places[:, [middle, *path]] - places[:, [end]]).mean(axis=0)
    return path[np.argmax(distances[1:] > 0.2 * distances[0])]


def _left_first(places: np.ndarray, limbs: np.ndarray) -> np.ndarray:
    """Knees and toes point ahead, and elbows back."""
    top, middle, end, tip = places[:, limbs].transpose(2, 1, 0, 3)
    corners = across(middle - top, unit(end - top))
    ahead = (corners + across(tip - end, unit(end - middle)))[:2].sum(axis=0) - corners[2:].sum(axis=0) / 4
    left = np.cross(unit(top[2:].mean(axis=0) - top[:2].mean(axis=0)), ahead)
    evidence = np.vecdot(left, unit(top[0] - top[1])).mean() / length(middle - top)[0].mean()
    if not abs(evidence) > 0.02:
        raise ValueError(f"neither its knees nor its toes show which side is the left. {ADVICE}")
    arms_agree = np.vecdot(top[0] - top[1], top[2] - top[3]).mean() > 0
    return limbs[([0, 1] if evidence > 0 else [1, 0]) + ([2, 3] if (evidence > 0) == arms_agree else [3, 2])]


def _head(tree: Tree, limbs: np.ndarray, chest: int) -> int | None:
    """On the chest's longest other branch: the joint with a jaw, eyes or hair, or else the last."""
    to_limbs = {joint for top in limbs[:, 0] for joint in tree.ancestry(top)}
    necks = sorted(set(tree.children[chest]) - to_limbs, key=lambda joint: tree.reach[joint])
    if not necks:
        return None
    path = tree.paths[necks[-1]]
    return next((joint for joint in path if len(tree.children[joint]) > 1), path[max(len(path) - 2, 0)])
