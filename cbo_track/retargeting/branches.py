"""The limbs of a tree of bones or links, as its two longest pairs of like branches."""

import itertools
from collections.abc import Sequence

import numpy as np

LIMBS = ("left leg", "right leg", "left arm", "right arm")
UNLIKE = 0.35  # the most by which the two of a pair differ, in the logarithms of their reach and size
SHORTEST = 0.2  # a limb's least reach, over the longest limb's
RIVAL = 0.7  # a third pair's most reach, over the second's


class Tree:
    """
    Attributes:
        paths: for each node, the nodes from it to its farthest leaf.
        reach, size: the length of that path with the node's own bone, and the count of nodes from it down.
    """

    def __init__(self, parents: np.ndarray, lengths: np.ndarray) -> None:
        self.parents, self.lengths = parents, lengths
        self.children = [np.flatnonzero(parents == node).tolist() for node in range(len(parents))]
        self.paths = [[node] for node in range(len(parents))]
        self.reach, self.size = lengths.copy(), np.ones(len(parents))
        for node, children in reversed(list(enumerate(self.children))):
            if children:
                farthest = children[self.reach[children].argmax()]
                self.paths[node] += self.paths[farthest]
                self.reach[node] += self.reach[farthest]
                self.size[node] += self.size[children].sum()

    def ancestry(self, node: int) -> list[int]:
        """From the root to `node`."""
        return [*self.ancestry(self.parents[node]), int(node)] if node >= 0 else []

    def fork(self, first: int, second: int) -> int:
        """The last node above both."""
        return max(set(self.ancestry(first)) & set(self.ancestry(second)), default=0)

    def limb_pairs(self, names: Sequence[str], least_bones: int, advice: str) -> list[list[list[int]]]:
        """Two pairs of paths. Otherwise the error says what there is, and ends in `advice`."""
        like = sorted(self._like_pairs(least_bones), key=lambda pair: -self.reach[pair].min())
        reach = [self.reach[pair].min() for pair in like]
        above = [set(self.ancestry(self.parents[pair[0]])) for pair in like]
        kept: list[int] = []
        for n, pair in enumerate(like):
            # The upper and lower body may be alike too, and so may fingers.
            holds_limbs = any(above[m] & set(pair) and reach[m] > reach[n] / 2 for m in range(len(like)))
            is_on_a_limb = any(above[n] & set(like[m]) for m in kept)
            least = RIVAL * reach[kept[1]] if len(kept) > 1 else SHORTEST * reach[kept[0]] if kept else 0
            if reach[n] > least and not holds_limbs and not is_on_a_limb:
                kept.append(n)
        pairs = [like[n] for n in kept]
        if len(pairs) != 2:
            found = "; ".join(f"{names[first]} and {names[second]}" for first, second in pairs[:5]) or "none"
            raise ValueError(
                f"it needs two pairs of like limbs to be a biped with two arms, and its pairs are: {found}. {advice}"
            )
        return [[self.paths[node] for node in pair] for pair in pairs]

    def _like_pairs(self, least_bones: int) -> list[list[int]]:
        """Each branch with the sibling that is most like it."""
        bones = [np.count_nonzero(self.lengths[path[1:]]) for path in self.paths]
        candidates = []
        for children in self.children:
            for a, b in itertools.combinations(
                [child for child in children if bones[child] >= least_bones], 2
            ):
                reach, size = np.abs(np.log([self.reach[a] / self.reach[b], self.size[a] / self.size[b]]))
                candidates.append((reach + size / 4, a, b))
        pairs: list[list[int]] = []
        for difference, a, b in sorted(candidates):
            if difference < UNLIKE and not any(a in pair or b in pair for pair in pairs):
                pairs.append([a, b])
        return pairs
