import pickle
from pathlib import Path

import mujoco
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cbo_track

POSE = ["x", "y", "z", "qx", "qy", "qz", "qw"]


def as_text(table, separator=",", header=None):
    lines = [separator.join(map(repr, row)) for row in table.tolist()]
    return "\n".join([separator.join(header), *lines] if header else lines) + "\n"


def load(text, robot, **options):
    Path("clip.csv").write_text(text)
    return cbo_track.load_clip("clip.csv", robot, **options)


@given(
    separator=st.sampled_from([",", ";", "\t", " ", ", "]),
    has_header=st.booleans(),
    title=st.sampled_from(["", "A walk, take 3\n", "\n\n", "# from a mocap suit\n"]),
    ending=st.sampled_from(["\n", "\r\n", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_a_csv_however_it_was_saved(
    dog, walk, table, tmp_path_factory, separator, has_header, title, ending, encoding
):
    header = [name.upper() for name in POSE + dog.joint_names] if has_header else None
    text, file = title + as_text(table, separator, header), tmp_path_factory.mktemp("clip") / "a.CSV"
    file.write_bytes(text.replace("\n", ending).encode(encoding))
    clip = cbo_track.load_clip(file, dog)
    np.testing.assert_allclose(clip.qpos, walk.qpos, atol=1e-12)
    assert clip.fps == 30


def test_a_header_says_which_column_is_which_and_the_rate(dog, walk):
    columns = np.column_stack([np.arange(len(walk.qpos)) / 25, walk.qpos[:, :7], walk.qpos[:, :6:-1]])
    header = ["time", "x", "y", "z", "qw", "qx", "qy", "qz", *dog.joint_names[::-1]]
    clip = load(as_text(columns, header=header), dog)
    np.testing.assert_allclose(clip.qpos, walk.qpos, atol=1e-12)
    assert clip.fps == 25


def test_fps_start_and_end_choose_frames(dog, walk, table):
    clip = load(as_text(table), dog, fps=20, start=0.5, end=2)
    np.testing.assert_allclose(clip.qpos, walk.qpos[10:41], atol=1e-12)
    assert clip.seconds == 1.5


def changed(table, columns, change):
    table = table.copy()
    table[:, columns] = change(table[:, columns])
    return table


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda table: table[:, :-1], "14 columns, and this robot needs 15"),
        (lambda table: changed(table, slice(7, None), np.negative), "far beyond its limits"),
        (lambda table: table + np.outer(np.arange(len(table)) > 20, np.eye(15)[0]), "after frame 20"),
        (lambda table: table[:, [*range(7), 7, 9, 11, 13, 8, 10, 12, 14]], "two ways.*--joint-order"),
        (lambda table: changed(table, slice(3, 7), lambda turn: 0 * turn), "not of length 1"),
        (lambda table: np.where(np.arange(len(table))[:, None] == 4, np.nan, table), "line 5 holds a NaN"),
        (lambda table: table[:3], "must last from 0.2"),
    ],
)
def test_numbers_that_mean_something_else_are_refused_by_name(dog, table, change, cause):
    with pytest.raises(ValueError, match=rf"clip\.csv: .*{cause}"):
        load(as_text(change(table)), dog)


def test_a_spreadsheets_error_in_the_first_column_is_no_comment(dog, table):
    with pytest.raises(ValueError, match="line 1: '#N/A' is not a number"):
        load("#N/A," + as_text(table).split(",", 1)[1], dog)


class Trap:
    def __reduce__(self):
        return Path("opened").touch, ()


def test_a_pickle_is_never_opened(dog):
    for name in ("a.pkl", "a.csv", "a.npz"):
        Path(name).write_bytes(pickle.dumps(Trap()))
    np.savez("b.npz", qpos=np.array([Trap()]), fps=30)
    for name in ("a.pkl", "a.csv", "a.npz", "b.npz"):
        with pytest.raises(ValueError, match="pickle"):
            cbo_track.load_clip(name, dog)
    assert not Path("opened").exists()


def layouts(dog, walk):
    qpos, places = walk.qpos, dog.places(walk.qpos)
    turns, names = np.repeat(qpos[:, None, 3:7], places.shape[1], axis=1), np.array(dog.joint_names)
    mjlab = {"fps": [30], "joint_pos": qpos[:, 7:], "body_pos_w": places, "body_quat_w": turns}
    return {
        "mjlab": mjlab,
        "isaac": mjlab | {"joint_pos": qpos[:, 7:][:, [0, 2, 4, 6, 1, 3, 5, 7]]},
        "named": mjlab | {"joint_pos": qpos[:, :6:-1], "joint_names": names[::-1]},
        "holosoma": mjlab | {"joint_pos": qpos, "joint_names": names},
        "omniretarget": {"fps": 30, "qpos": np.hstack([qpos[:, 3:7], qpos[:, :3], qpos[:, 7:]])},
        "locomujoco": {"frequency": 30.0, "qpos": qpos, "joint_names": ["root", *names]},
    }


@pytest.mark.parametrize("layout", ["mjlab", "isaac", "named", "holosoma", "omniretarget", "locomujoco"])
def test_each_layout_of_npz(dog, walk, layout):
    np.savez("clip.npz", **layouts(dog, walk)[layout])
    clip = cbo_track.load_clip("clip.npz", dog)
    np.testing.assert_allclose(clip.qpos, walk.qpos, atol=1e-12)
    assert clip.fps == 30


def test_an_object_needs_a_box_and_a_box_an_object(dog_file, dog, table):
    box, pose = cbo_track.Box((0.1, 0.1, 0.1)), np.tile([2, 0, 0.1, 0, 0, 0, 1], (len(table), 1))
    with_object = as_text(np.hstack([table, pose]))
    clip = load(with_object, dog_file, box=box)
    assert (clip.has_object, clip.qpos[0, -7:].tolist()) == (True, [2, 0, 0.1, 1, 0, 0, 0])
    with pytest.warns(UserWarning, match="only the robot is tracked"):
        assert not load(with_object, dog).has_object
    with pytest.raises(ValueError, match="this clip has no object"):
        load(as_text(table), dog_file, box=box)


def timed(table, times, name="time", joints=()):
    return as_text(np.column_stack([times, table]), header=[name, *POSE, *joints])


def test_what_has_two_readings_names_the_flag_that_decides(dog, walk, table):
    frames, names = np.arange(len(table)), dog.joint_names
    speeds = np.gradient(table[:, 7:], axis=0) * 60
    renamed = ["hip_flexion", *names[1:]]
    for text, flag, options in [
        (timed(table, 2 * frames, "frame", names), "--fps", {"fps": 30}),
        (timed(table, frames, "time", names), "--fps", {"fps": 30}),
        ("# fps: 60\n" + timed(table, frames / 30, "time", names), "--fps", {"fps": 30}),
        (
            as_text(np.c_[table, speeds], header=POSE + names + [f"{n}_vel" for n in names]),
            "--fps",
            {"fps": 30},
        ),
        (timed(np.r_[table[::-1], table], np.r_[frames, frames] / 30, "t", names), "--motion", {"motion": 2}),
        (timed(np.r_[table, table], np.r_[frames, frames + 99], "frame", names), "--end", {"end": 2}),
        (as_text(table, header=POSE + renamed), "--joint-order", {"joint_order": "mujoco"}),
        (as_text(table, header=POSE + renamed), "--joint-order", {"joint_order": ",".join(names)}),
        (as_text(walk.qpos, header=POSE + names), "--quaternion", {"quaternion": "wxyz"}),
    ]:
        with pytest.raises(ValueError, match=flag):
            load(text, dog)
        clip = load(text, dog, **options)
        np.testing.assert_allclose(clip.qpos, walk.qpos, atol=1e-12)
        assert clip.fps == 30


def test_split_points_tell_motions_apart(dog, walk):
    np.savez("two.npz", qpos=np.r_[walk.qpos[:20], walk.qpos], frequency=30, split_points=[0, 20, 81])
    with pytest.raises(ValueError, match="2 motions, and the second begins in frame 20"):
        cbo_track.load_clip("two.npz", dog)
    np.testing.assert_allclose(cbo_track.load_clip("two.npz", dog, motion=2).qpos, walk.qpos, atol=1e-12)


def test_a_dropped_frame_is_filled_in(dog, walk, table):
    kept = np.delete(np.arange(len(table)), 30)
    clip = load(timed(table[kept], (1000 * kept / 30).round(), "timestamp", dog.joint_names), dog)
    np.testing.assert_allclose(clip.qpos[kept], walk.qpos[kept], atol=1e-12)
    np.testing.assert_allclose(clip.qpos[30], walk.qpos[30], atol=0.03)
    assert clip.fps == 30


def test_bodies_that_contradict_the_joints_are_refused(dog, walk):
    arrays = layouts(dog, walk)["named"]
    np.savez("clip.npz", **arrays | {"joint_pos": 0.5 * arrays["joint_pos"]})
    with pytest.raises(ValueError, match="cm from where its joints put"):
        cbo_track.load_clip("clip.npz", dog)


def test_a_wheel_whose_angle_is_wrapped_turns_evenly(dog_xml, table):
    wheel = '<body><joint name="wheel"/><geom size=".02 .02" contype="0"/></body><geom type="box"'
    xml = dog_xml.replace('<geom type="box"', wheel).split("<keyframe>")[0] + "</mujoco>"
    angles = 0.3 * np.arange(len(table))
    clip = load(
        as_text(np.insert(table, 7, np.angle(np.exp(1j * angles)), axis=1)),
        cbo_track.Robot(mujoco.MjSpec.from_string(xml)),
    )
    np.testing.assert_allclose(clip.qpos[:, 7], angles, atol=1e-9)


@pytest.mark.parametrize("count", [6, 9])
def test_a_header_that_does_not_fit_its_rows_is_not_taken_for_a_title(dog, table, count):
    with pytest.raises(ValueError, match=f"line 1 names {7 + count} columns, and the rows have 15"):
        load(as_text(table, header=[*POSE, *dog.joint_names, "note_1"][: 7 + count]), dog)


def test_joints_that_are_only_numbered_go_by_their_numbers(dog, walk, table):
    header = POSE + [f"joint_{number}" for number in reversed(range(8))]
    clip = load(as_text(np.c_[table[:, :7], table[:, :6:-1]], header=header), dog)
    np.testing.assert_allclose(clip.qpos, walk.qpos, atol=1e-12)
