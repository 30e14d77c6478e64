import pickle

import mujoco
import numpy as np
import pytest

import cbo_sim
from cbo_sim.lanes import records
from cbo_sim.memory.tree import Term
from cbo_sim.model import allow_list


def arm(option="", flag="", joint="", geom="", extra="", rest=""):
    return mujoco.MjModel.from_xml_string(f"""<mujoco><option {option}><flag {flag}/></option><worldbody>
        <geom type="plane" size="1 1 1"/><site name="base"/>
        <body pos="0 0 1"><joint name="elbow" {joint}/><geom name="hand" size=".1" {geom}/><site name="tip"/></body>
        {extra}</worldbody>{rest}</mujoco>""")


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (
            {"joint": 'type="ball"', "rest": '<actuator><position joint="elbow"/></actuator>'},
            "on a ball joint",
        ),
        ({"joint": 'stiffness="1 2"'}, r"jnt_stiffnesspoly \(joint 'elbow'\)"),
        ({"joint": 'damping="1 2"'}, r"dof_dampingpoly \(joint 'elbow'\)"),
        ({"joint": 'stiffness="1" springyield="1"'}, "jnt_springyield"),
        ({"joint": 'range="0 1" margin="1"'}, "margins overlap"),
        ({"geom": 'adhesion="1"'}, r"geom_adhesion \(geom 'hand'\)"),
        ({"geom": 'surfacevel="1 0 0 0 0 0"'}, "geom_surfacevel"),
        ({"option": 'density="1" integrator="implicitfast"'}, "implicitfast in a fluid"),
        ({"option": 'integrator="implicit"'}, "opt.integrator implicit"),
        ({"option": 'integrator="discrete"'}, "opt.integrator discrete"),
        ({"option": 'actuatorgroupdisable="1"'}, "opt.disableactuator"),
        ({"flag": 'sleep="enable"'}, 'sleep="enable"'),
        ({"flag": 'override="enable"'}, 'override="enable"'),
        ({"flag": 'actuation="disable"'}, 'actuation="disable"'),
        (
            {"rest": '<actuator><motor name="m" joint="elbow" delay=".1" nsample="9"/></actuator>'},
            "actuator_delay",
        ),
        ({"rest": '<actuator><pid name="m" joint="elbow" kp="1"/></actuator>'}, r"pid \(actuator 'm'\)"),
        ({"rest": '<actuator><motor site="tip"/></actuator>'}, "actuator_trntype site"),
        (
            {
                "extra": '<geom name="post" size=".01"/>',
                "rest": '<tendon><spatial><site site="base"/><geom geom="post"/><site site="tip"/></spatial></tendon>',
            },
            "wrap_type sphere",
        ),
        (
            {"rest": '<tendon><fixed armature="1"><joint joint="elbow" coef="1"/></fixed></tendon>'},
            "tendon_armature",
        ),
        (
            {
                "extra": '<flexcomp name="f" type="grid" count="2 2 1" dim="2"><edge equality="true"/></flexcomp>'
            },
            "flex",
        ),
        (
            {"extra": '<body><joint type="free" stiffness="1"/><geom size="1"/></body>'},
            "spring on a free joint",
        ),
        ({"extra": '<body><freejoint/><geom size=".1"/></body>' * 500}, "3001 degrees of freedom"),
    ],
)
def test_other_features_are_refused_by_name(parts, message):
    with pytest.raises(cbo_sim.UnsupportedError, match=message):
        cbo_sim.Engine(arm(**parts))


@pytest.mark.parametrize(
    ("option", "advice"),
    [
        ('solver="PGS"', 'set <option solver="Newton"/>'),
        ('solver="CG"', 'set <option solver="Newton"/>'),
        ('noslip_iterations="2"', 'set <option noslip_iterations="0"/>'),
        ('iterations="1"', "too few to converge: set at least 20"),
        ('ls_iterations="4"', "too few to converge: set at least 10"),
        ('tolerance="1e-3"', "too loose"),
    ],
)
def test_solvers_that_stop_short_are_refused_with_advice_if_there_is_anything_to_solve(option, advice):
    with pytest.raises(cbo_sim.UnsupportedError, match=advice) as refusal:
        cbo_sim.Engine(arm(option))
    assert advice in str(pickle.loads(pickle.dumps(refusal.value)))
    assert cbo_sim.Engine(arm(option, flag='contact="disable"')).lanes >= 4


def test_a_field_that_is_new_to_the_list_is_refused_only_where_it_is_set(monkeypatch):
    monkeypatch.setattr(allow_list, "KNOWN_FIELDS", allow_list.KNOWN_FIELDS.replace("dof_armature", ""))
    assert cbo_sim.Engine(arm())
    with pytest.raises(cbo_sim.UnsupportedError, match="dof_armature"):
        cbo_sim.Engine(arm(joint='armature="1"'))


def test_a_callback_is_refused():
    model = arm()
    mujoco.set_mjcb_passive(lambda model, data: None)
    try:
        with pytest.raises(cbo_sim.UnsupportedError, match="mjcb_passive"):
            cbo_sim.Engine(model)
    finally:
        mujoco.set_mjcb_passive(None)


def test_sizes():
    with pytest.raises(cbo_sim.UnsupportedError, match="nothing moves"):
        cbo_sim.Engine(
            mujoco.MjModel.from_xml_string('<mujoco><worldbody><geom size="1"/></worldbody></mujoco>')
        )
    crowd = "<body><freejoint/>{}</body>".format('<geom size=".1"/>' * 150)
    with pytest.raises(
        cbo_sim.UnsupportedError, match="pairs of geoms that can touch, where the limit is 20,000"
    ):
        cbo_sim.Engine(arm(extra=crowd * 2))
    scenery = "".join(f'<body pos="{2 + k} 0 1"><geom size=".1"/></body>' for k in range(500))
    outcome = cbo_sim.Engine(arm(extra=scenery)).rollout({"qvel": [1.0]}, np.zeros((1, 1, 0)), 10)
    assert outcome.states["qpos"][0, 0] == pytest.approx(0.02)


def test_only_a_sensor_that_is_read_is_refused():
    engine = cbo_sim.Engine(arm(rest='<sensor><clock/><rangefinder name="eye" site="tip"/></sensor>'))
    assert len(engine.readings({"sensordata": [True, False]}).probes) == 1
    with pytest.raises(cbo_sim.UnsupportedError, match=r"rangefinder sensor \(sensor 'eye'\)"):
        engine.readings({"sensordata": True})


@pytest.mark.parametrize("link", [-1, 3])
def test_an_index_outside_its_table_never_reaches_the_kernel(link):
    terms = records.blank(Term, 2)
    terms["link"] = 2, link
    with pytest.raises(IndexError, match=r"Term\.link"):
        records.check_indices(Term, terms, {"links": 3})
