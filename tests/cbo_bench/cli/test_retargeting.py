import json
import re
from pathlib import Path

import numpy as np
import pytest

import cbo_track
from cbo_bench.tracking import data_set, one_clip
from tests.cbo_track.bvh_writer import LIMB_JOINTS, walk, write_bvh

COMMAND = ("retarget", "walk.bvh", "--robot", "unitree_h1")


@pytest.fixture(autouse=True)
def _capture(_in_an_empty_folder):
    write_bvh("walk.bvh", walk(0.7))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("out", ["clip.csv", "new/clip.NPZ"])
def test_what_it_prints_and_writes(cbo, out):
    output = cbo(*COMMAND, "--out", out)
    for line in (
        "Left leg +left_hip, left_knee, left_ankle",
        "Unit +centimetres",
        "Up +y",
        "bends at left_knee",
    ):
        assert re.search(line, output)
    direct = cbo_track.load_clip("walk.bvh", "unitree_h1")
    np.testing.assert_allclose(cbo_track.load_clip(out, direct.robot).qpos, direct.qpos, atol=2e-6)
    scene = json.loads(re.search("const scene = (.*);", Path(out).with_suffix(".html").read_text())[1])
    assert len(scene["poses"]) == len(scene["places"]) == 22


def test_names_stay_text_in_the_page(cbo):
    Path("<i>.bvh").write_text(Path("walk.bvh").read_text().replace("left_hip", "</script><b>"))
    cbo("retarget", "<i>.bvh", "--robot", "unitree_h1")
    page = Path("runs/<i>.html").read_text()
    assert "&lt;/script&gt;&lt;b&gt;" in page and "<b>" not in page and "<i>" not in page


@pytest.mark.parametrize("own", ["clip.csv", "clip.html"])
def test_nothing_is_overwritten_unasked(cbo, own):
    Path(own).write_text("mine")
    assert f"{own} exists" in cbo(*COMMAND, "--out", "clip.csv", code=2)
    assert [file.read_text() for file in Path().glob("clip.*")] == ["mine"]
    cbo(*COMMAND, "--out", "clip.csv", "--overwrite")
    assert Path(own).read_text() != "mine"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--out", "walk.bvh", "--overwrite"], "Expected one of: .csv, .npz"),
        (["--up", "w"], "Unknown up axis"),
        (["--fps", "0"], "fps must be above 0"),
        (["--start", "5"], "the clip lasts 0.7 s"),
        (["--limbs", "a,b"], "takes 12 joints"),
        (["--robot-limbs", "a,b,c,d"], "Unknown body 'a'"),
    ],
)
def test_bad_flags_leave_nothing_behind(cbo, flags, message):
    assert message in cbo(*COMMAND, *flags, code=2)
    assert list(Path().iterdir()) == [Path("walk.bvh")]


def test_track_reads_a_folder_of_captures_with_its_flags(cbo, monkeypatch):
    def stop(settings, clip, folder):
        raise ValueError(f"got {len(clip.qpos)} frames")

    monkeypatch.setattr(one_clip.Settings, "track", stop)
    monkeypatch.setattr(
        data_set.workers, "as_finished", lambda calls, _: ((key, call()) for key, call in calls.items())
    )
    Path("other.BVH").write_text(Path("walk.bvh").read_text().replace("left_hip", "thigh"))
    output = cbo(
        "track", ".", "--robot", "unitree_h1", "--limbs", ",".join(LIMB_JOINTS), "--out", "out", code=1
    )
    assert "walk failed: got 22 frames" in output and "other failed: Unknown joint 'left_hip'" in output
