"""A pytest plugin that finds tests which pass by luck. `make test-seeds` uses it.

Every optimizer, search and controller draws its randomness through `numpy.random.SeedSequence`. Each test runs once
for each of `--seeds`, which is mixed into those draws. Equal seeds still give equal runs, but not in another process.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pytest


class ShiftedSeeds(np.random.SeedSequence):
    shift = 0

    def __init__(self, entropy: Any = None, *, spawn_key: tuple[int, ...] = (), **options: Any) -> None:
        if self.shift:
            spawn_key = (*spawn_key, 1_000_000 + self.shift)
        super().__init__(entropy, spawn_key=spawn_key, **options)


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption(
        "--seeds", default="1-20", help="FIRST-LAST. Seed 0 is what the tests use by themselves."
    )


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    first, last = map(int, metafunc.config.getoption("seeds").split("-"))
    metafunc.parametrize(
        "other_seed", range(first, last + 1), indirect=True, ids="seed{}".format, scope="module"
    )


@pytest.fixture(scope="module", autouse=True)
def other_seed(request: pytest.FixtureRequest) -> Iterator[None]:
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(np.random, "SeedSequence", ShiftedSeeds)
        patch.setattr(ShiftedSeeds, "shift", request.param)
        yield
