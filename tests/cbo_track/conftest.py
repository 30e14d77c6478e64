import numpy as np
import pytest

import cbo_track


@pytest.fixture(scope="session")
def dog_file(tmp_path_factory, dog_xml):
    file = tmp_path_factory.mktemp("robot") / "dog.xml"
    file.write_text(dog_xml)
    return file


@pytest.fixture(scope="session")
def dog(dog_file):
    return cbo_track.Robot(dog_file)


@pytest.fixture(scope="session")
def walk(dog):
    return cbo_track.example_clip(dog, 2.0)


@pytest.fixture(scope="session")
def table(walk):
    """The walk in Unitree's layout."""
    return np.hstack([walk.qpos[:, [0, 1, 2, 4, 5, 6, 3]], walk.qpos[:, 7:]])


@pytest.fixture(scope="session")
def motion(walk):
    return cbo_track.track(walk, effort=0.4)
