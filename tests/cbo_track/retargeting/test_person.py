import numpy as np
import pytest
from hypothesis import given

from cbo_track.retargeting.branches import LIMBS
from cbo_track.retargeting.bvh import read_bvh
from cbo_track.retargeting.person import find_person
from tests.cbo_track.bvh_writer import (
    BONES,
    LIMB_JOINTS,
    SIDES,
    STYLES,
    Motion,
    Style,
    X,
    Y,
    Z,
    about,
    bones_of,
    fall,
    stance,
    walk,
    write_bvh,
)

pytestmark = pytest.mark.filterwarnings("error")
WALK = walk(1)


def person_of(motion=WALK, style=Style(), bones=None, **options):  # noqa: B008
    return find_person(read_bvh(write_bvh("clip.bvh", motion, style, bones)), **options)


def limb_joints(person):
    return ", ".join(person.found[limb] for limb in LIMBS).split(", ")


def standing(**turns):
    still = np.zeros(15)
    return Motion(
        np.tile(0.92 * Z, (15, 1)),
        {"pelvis": about(Z, still)} | {joint: about(Y, still + angle) for joint, angle in turns.items()},
    )


@given(STYLES)
def test_limbs_axes_and_directions_of_any_skeleton(style):
    person = person_of(style=style).during(np.arange(31))
    assert limb_joints(person) == [style.name(joint) for joint in LIMB_JOINTS]
    assert person.found["head"] in (style.name("head"), style.name("crown"))  # they turn alike
    assert person.found["up"] == style.up
    for side in SIDES:
        for key, joint, axis in [
            ((f"{side} leg", "upper"), "hip", -Z),
            ((f"{side} leg", "hinge"), "hip", Y),
            ((f"{side} leg", "foot_ahead"), "ankle", X),
            ((f"{side} arm", "lower"), "elbow", -Z),
            ((f"{side} arm", "hand"), "wrist", -Z),
        ]:
            np.testing.assert_allclose(
                person.directions[key], WALK.turn(f"{side}_{joint}").apply(axis), atol=0.02
            )
    np.testing.assert_allclose(person.hips, WALK.path, atol=1e-4)


@pytest.mark.parametrize(
    ("unit", "name"), [(1, "metres"), (0.0254, "inches"), (0.01, "centimetres"), (0.056, "its own")]
)
def test_the_unit_and_facing_are_told(unit, name):
    found = person_of(style=Style(unit=unit, heading=np.pi / 2)).found
    assert (found["unit"].split(":")[0], found["faces"]) == (name, "-z")


def test_feet_are_planted_while_they_stand():
    planted, time = person_of().planted, np.arange(31) / 30
    for foot, side in zip(planted.T, SIDES, strict=True):
        is_clear = stance(time - 0.05, side) == stance(time + 0.05, side)
        np.testing.assert_array_equal(foot[is_clear], stance(time, side)[is_clear])


@pytest.mark.parametrize("up", ["y", "z"])
@pytest.mark.parametrize("heading", [0, np.pi / 2])
def test_up_for_one_who_mostly_lies(up, heading):
    assert person_of(fall(), Style(up=up, heading=heading, origin=(1, 0, 0))).found["up"] == up


def test_doubt_about_up_is_told_and_an_option_settles_it():
    # In a file with y up, this is one who gets up from the floor.
    style = Style(up="z", heading=-np.pi / 2)
    person = person_of(fall(), style)
    assert sorted([person.found["up"], *person.other_ups]) == ["y", "z"]
    for up in "yz":
        person = person_of(fall(), style, up=up)
        assert (person.found["up"], person.other_ups) == (up, [])


def test_an_upper_and_a_lower_body_of_one_size_are_no_limbs():
    bones = BONES | {"lower": ("pelvis", (0, 0, -0.05))}
    bones |= {f"{side}_hip": ("lower", (0, 0.09 * y, 0.05)) for side, y in SIDES.items()}
    assert limb_joints(person_of(bones=bones)) == LIMB_JOINTS


def test_a_twist_joint_that_bends_a_little_and_a_tiny_bone_are_passed():
    motion, bones = walk(1), bones_of(Style(twists=True))
    for side in SIDES:
        bones |= {
            f"{side}_half": bones[f"{side}_elbow_twist"],
            f"{side}_elbow": (f"{side}_half", (0, 0, -0.145)),
        }
        del bones[f"{side}_elbow_twist"]
        motion.turns[f"{side}_half"] = motion.turn(f"{side}_shoulder") * about(X, np.linspace(0, 0.15, 31))
        bones |= {
            f"{side}_cap": (f"{side}_knee", (0.004, 0, 0)),
            f"{side}_ankle_twist": (f"{side}_cap", (0, 0, -0.21)),
        }
    assert limb_joints(person_of(motion, bones=bones)) == LIMB_JOINTS


def test_what_is_no_biped_is_refused():
    long_arms = BONES | {f"{side}_wrist": (f"{side}_elbow", (0, 0, -0.4)) for side in SIDES}
    assert limb_joints(person_of(bones=long_arms)) == LIMB_JOINTS
    with pytest.raises(ValueError, match="four legs"):
        person_of(standing(spine=1.5, left_collar=0, right_collar=0), bones=long_arms)
    armless = {
        joint: bone for joint, bone in BONES.items() if not joint.endswith(("elbow", "wrist", "knuckle"))
    }
    with pytest.raises(ValueError, match=r"its pairs are: left_hip and right_hip\. "):
        person_of(bones=armless)


def test_a_third_pair_needs_names():
    wings = {
        f"{side}_wing{n}": (f"{side}_wing{n - 1}" if n else "spine", (0, 0.2 * y, 0))
        for side, y in SIDES.items()
        for n in range(4)
    }
    with pytest.raises(ValueError, match=r"left_wing0 and right_wing0.*--limbs"):
        person_of(bones=BONES | wings)
    named = person_of(bones=BONES | wings, limbs=[joint.upper() for joint in LIMB_JOINTS])
    for key, expected in person_of().directions.items():
        np.testing.assert_allclose(named.directions[key], expected, atol=1e-6)


def test_straight_limbs_need_toes_or_names_to_tell_left_from_right():
    assert person_of(standing()).found["left leg"] == "left_hip, left_knee, left_ankle"
    with pytest.raises(ValueError, match="which side is the left"):
        person_of(standing(), Style(toes=False))
    ahead = person_of(standing(), Style(toes=False, up="z"), limbs=LIMB_JOINTS).directions[
        "left leg", "foot_ahead"
    ]
    np.testing.assert_allclose(ahead, np.tile(X, (15, 1)), atol=1e-6)


@pytest.mark.parametrize(
    ("limbs", "message"),
    [
        (LIMB_JOINTS[:6], "takes 12 joints"),
        (["left_hips", *LIMB_JOINTS[1:]], "Did you mean 'left_hip'"),
        (LIMB_JOINTS[::-1], "no bone leads from right_wrist down to right_elbow"),
        (LIMB_JOINTS[:6] * 2, "twice"),
    ],
)
def test_wrong_names(limbs, message):
    with pytest.raises(ValueError, match=message):
        person_of(limbs=limbs)
