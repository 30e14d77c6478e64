import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbo_track.retargeting import bvh
from cbo_track.retargeting.bvh import read_bvh
from tests.cbo_track.bvh_writer import LIMB_JOINTS, Style, walk, write_bvh

TINY = """HIERARCHY
ROOT Base
{
  OFFSET 7 0 0
  CHANNELS 5 Xposition Yposition Zposition Zrotation Xrotation
  JOINT Upper arm
  {
    OFFSET 0 2 0
    CHANNELS 2 Zposition Yrotation
    End Site
    {
      OFFSET 1.5 0 0
    }
  }
}
MOTION
Frames: 2
Frame Time: 0.0333
1 2 3 0 0 0 0
1 2 3 90 90 4 90
"""


def read(content, **options):
    Path("clip.bvh").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_bvh(Path("clip.bvh"), **options)


def test_channels_apply_in_their_order_and_replace_the_offset():
    skeleton = read(TINY)
    assert skeleton.names == ["Base", "Upper arm", "the end of Upper arm"]
    assert skeleton.parents.tolist() == [-1, 0, 1]
    # Turning about z and then the new x takes y to z, and z to x.
    expected = [[[1, 2, 3], [1, 4, 3], [2.5, 4, 3]], [[1, 2, 3], [5, 2, 5], [3.5, 2, 5]]]
    np.testing.assert_allclose(skeleton.places, expected, atol=1e-12)


def test_a_position_channel_that_is_always_zero_leaves_the_offset():
    skeleton = read(TINY.replace("2 Zposition", "2 Yposition").replace(" 4 90", " 0 90"))
    np.testing.assert_allclose(skeleton.places[0, 1], [1, 4, 3])


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([24, 30, 60, 100, 120]), st.booleans())
def test_joints_are_where_the_motion_has_them_at_any_rate(seed, fps, positions):
    style = Style(seed, unit=1, up="z", twists=True, dummies=True, positions=positions)
    skeleton, motion = read_bvh(write_bvh("clip.bvh", walk(1, fps), style)), walk(1)
    for joint in LIMB_JOINTS:
        places = skeleton.places[:, skeleton.names.index(style.name(joint))]
        np.testing.assert_allclose(places, motion.place(joint), atol=1e-6 if fps % 30 == 0 else 0.02)


@pytest.mark.parametrize(
    "saved",
    [
        TINY.replace("\n", "\r\n").encode("utf-8-sig"),
        TINY.replace("\n", "\r", 9).encode("utf-16"),
        TINY.replace("\n", " \n\n").replace("  ", "\t").replace("1 2", "1\t2"),
        TINY.lower(),
        TINY.upper().rstrip(),
        TINY.replace(".", ","),
        re.sub(r"\n *\{", " {", TINY),
        "Take 3\n# a comment\n" + TINY.replace("OFFSET 0 2 0", "OFFSET 0 2 0 90 0 0").replace("s: 2", "s :2"),
    ],
    ids=range(8),
)
def test_files_as_people_save_them(saved):
    np.testing.assert_array_equal(read(saved).places, read(TINY).places)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" 4 90\n", "", "line 20 has 5 numbers, and there are 7 channels"),
        ("Frames: 2", "Frames: 3", "ends in line 20, after 2 of 3 frames"),
        ("90 4", "NaN 4", "line 20: 'NaN'"),
        ("90 4", "1e300 4", "line 20: '1e300'"),
        ("1.5 0 0", "1.5 x 0", "line 12: 'x'"),
        ("OFFSET 0 2 0", "OFFSET 0 2", "line 8 has 2 numbers"),
        ("CHANNELS 2", "CHANNELS 3", "line 9: CHANNELS needs a count"),
        ("Yrotation", "Wrotation", "line 9: CHANNELS"),
        ("2 Zposition", "1", "line 19 has 7 numbers, and there are 6"),
        ("0.0333", "0", "line 16: MOTION needs"),
        ("}\nMOTION", "MOTION", "Base is not closed"),
        ("MOTION", "}\nMOTION", "line 16: '}' does not belong"),
        (TINY, "1,2,3\n", "no ROOT"),
    ],
    ids=lambda text: text[:20],
)
def test_faults_are_named_with_their_line(old, new, message):
    with pytest.raises(ValueError, match=message):
        read(TINY.replace(old, new))


def test_a_file_that_is_cut_off_anywhere_is_refused():
    for end in range(len(TINY) - 3):
        with pytest.raises(ValueError, match=r"line \d+|no ROOT"):
            read(TINY[:end])


def test_frames_beyond_the_stated_count_are_read_with_a_warning():
    with pytest.warns(UserWarning, match="line 17 states 1 frames"):
        assert len(read(TINY.replace("Frames: 2", "Frames: 1")).places) == 2


def test_limits_of_size(monkeypatch):
    with pytest.raises(ValueError, match="nested 100 deep"):
        read("JOINT a {\n" * 101)
    with pytest.raises(ValueError, match="1,000 joints"):
        read("ROOT a { }\n" * 1001)
    with pytest.raises(ValueError, match="give --fps"):
        read(TINY.replace("0.0333", "99999"))
    monkeypatch.setattr(bvh, "MAX_BYTES", 100)
    with pytest.raises(ValueError, match="larger than the limit"):
        read(TINY)


def test_fps_takes_the_place_of_the_frame_time():
    assert len(read(TINY, fps=10).places) == 4


def test_a_first_frame_in_a_rest_pose_is_left_out():
    lines = write_bvh("walk.bvh", walk(1, 120)).read_text().splitlines()
    clean = read("\n".join(lines)).places
    lines[-121] = " ".join("0" for _ in lines[-1].split())
    places = read("\n".join(lines)).places
    np.testing.assert_array_equal(places[1:], clean[1:])
    assert 0 < np.abs(places[0] - clean[0]).max() < 3  # centimetres
