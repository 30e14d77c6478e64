"""The limbs of a tree of bones or links, as its two longest pairs of like branches."""

import itertools
from collections.abc import Sequence

import numpy as np

LIMBS = ("left leg", "right leg", "left arm", "right arm")
UNLIKE = 0.35  # the most by which the two of a pair differ, in the logarithms of their reach and size
SHORTEST, RIVAL = (
    0.2,
    0.7,
)  # a limb's least reach over the longest limb's; a third pair's most over the second's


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

    def limb_pairs(self, names: Sequence[str], advice: str) -> list[list[list[int]]]:
        """Two pairs of paths. Otherwise the error says what there is, and ends in `advice`."""
        pairs: list[list[int]] = []
        for pair in sorted(self._like_pairs(), key=lambda pair: -self.reach[pair].min()):
            is_on_a_limb = np.isin(self.ancestry(pair[0]), pairs).any()  # as fingers are
            least = self.reach[pairs[min(len(pairs), 2) - 1]].min() if pairs else 0
            if not is_on_a_limb and self.reach[pair].min() > (SHORTEST if len(pairs) < 2 else RIVAL) * least:
                pairs.append(pair)
        if len(pairs) != 2:
            found = "; ".join(f"{names[first]} and {names[second]}" for first, second in pairs[:5]) or "none"
            raise ValueError(
                f"it needs two pairs of like limbs to be a biped with two arms, and its pairs are: {found}. {advice}"
            )
        return [[self.paths[node] for node in pair] for pair in pairs]

    def _like_pairs(self) -> list[list[int]]:
        """Branches with two bones or more, each with the sibling that is most like it."""
        candidates = []
        for children in self.children:
            branches = [
                child for child in children if np.count_nonzero(self.lengths[self.paths[child][1:]]) > 1
            ]
            for pair in map(list, itertools.combinations(branches, 2)):
                candidates.append(
                    (np.ptp(np.log(self.reach[pair])) + np.ptp(np.log(self.size[pair])) / 4, pair)
                )
        pairs: list[list[int]] = []
        for difference, pair in sorted(candidates):
            if difference < UNLIKE and not np.isin(pair, pairs).any():
                pairs.append(pair)
        return pairs
