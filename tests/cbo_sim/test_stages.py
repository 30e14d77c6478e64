"""Each stage against C MuJoCo's own intermediate values, read from the kernel's memory after one evaluation."""

import itertools

import mujoco
import numpy as np
import pytest

import cbo_sim
from cbo_sim.memory.constraints import PYRAMIDAL

SEEDS = range(24)


class Evaluated:
    """mj_forward on both sides. `lane(table, field)` is the kernel's value."""

    def __init__(self, reference, model, data):
        self.model, self.data, self.engine = model, data, cbo_sim.Engine(model)
        mujoco.mj_forward(model, data)
        readings = self.engine.readings({"actuator_force": True, "sensordata": model.nsensor > 0})
        terminal = cbo_sim.Score(readings, lambda fields: np.zeros((1, 1)), 1)
        plans = np.zeros((1, 0, model.nu))
        self.status = self.engine.rollout(reference.state(data), plans, 1, terminal=terminal).statuses[0]
        self.workspace = self.engine._idle[0]
        self.arrays, self.dofs = self.workspace.arrays, slice(1 + model.nmocap, None)

    def lane(self, table, field):
        return self.arrays[table][field][..., 0]

    def by_dof(self, field):
        """In MuJoCo's coordinates: a free joint's rotation is in the body's axes."""
        values = self.lane("links", field)[self.dofs].copy()
        for joint in np.flatnonzero(self.model.jnt_type == 0):
            turning = slice(self.model.jnt_dofadr[joint] + 3, self.model.jnt_dofadr[joint] + 6)
            values[turning] = self.data.xmat[self.model.jnt_bodyid[joint]].reshape(3, 3).T @ values[turning]
        return values

    def contacts(self):
        """The live ones between geoms: (record, whether it has six rows)."""
        for group, items in (("plain", "contacts"), ("spinning", "spin_contacts")):
            for index in self.arrays[f"live_{items}"][: self.arrays[group]["count"][0]]:
                contact = self.arrays[items][index]
                if index >= self.arrays[group]["first_slot"][0] and contact["D"][0] > 0:
                    yield contact


@pytest.fixture(scope="module", params=SEEDS)
def evaluated(request, reference):
    model = reference.random_model(request.param, shapes=("sphere", "capsule", "box"))
    data = reference.moving_data(model)
    mujoco.mj_step(model, data, 20)
    return Evaluated(reference, model, data)


def close(actual, expected, tolerance=1e-9):
    np.testing.assert_allclose(
        actual, expected, atol=tolerance * (1 + np.abs(expected).max(initial=0)), rtol=0
    )


def test_kinematics_gives_the_joints_axes_and_the_bodies_velocities(evaluated):
    model, data = evaluated.model, evaluated.data
    trees = evaluated.arrays["links"]["tree"][evaluated.dofs]
    shift = data.subtree_com[model.body_rootid[model.dof_bodyid]] - evaluated.lane("trees", "origin")[trees]
    axes = evaluated.by_dof("axis")
    close(np.hstack([axes[:, :3], axes[:, 3:] + np.cross(axes[:, :3], shift)]), data.cdof)
    for body in np.flatnonzero(model.body_dofnum):
        last = model.body_dofadr[body] + model.body_dofnum[body] - 1
        vel = evaluated.lane("links", "vel")[evaluated.dofs][last]
        close(np.append(vel[:3], vel[3:] + np.cross(vel[:3], shift[last])), data.cvel[body])
    close(evaluated.lane("tendons", "length")[: model.ntendon], data.ten_length)
    close(evaluated.lane("tendons", "velocity")[: model.ntendon], data.ten_velocity)


def test_smooth_forces(evaluated):
    data = evaluated.data
    close(evaluated.lane("actuators", "force"), data.actuator_force)
    close(evaluated.lane("act_dot", "value"), data.act_dot)
    close(evaluated.by_dof("drive"), data.qfrc_actuator)
    close(evaluated.by_dof("force") - evaluated.by_dof("drive"), data.qfrc_passive - data.qfrc_bias)


def test_contacts_have_mujocos_positions_stiffnesses_references_and_forces(evaluated):
    model, data = evaluated.model, evaluated.data
    moves = model.body_dofnum[model.body_weldid[model.geom_bodyid]] > 0
    welds = model.body_weldid[model.geom_bodyid]
    expected = [
        (index, contact)
        for index, contact in enumerate(data.contact)
        if contact.efc_address >= 0
        and moves[contact.geom].any()
        and welds[contact.geom1] != welds[contact.geom2]
    ]
    found = list(evaluated.contacts())
    assert len(found) == len(expected)
    for index, theirs in expected:
        same_geoms = [contact for contact in found if set(contact["geoms"][:, 0]) == set(theirs.geom)]
        ours = min(same_geoms, key=lambda contact: np.abs(contact["pos"][:, 0] - theirs.pos).max())
        close(ours["pos"][:, 0], theirs.pos)
        close(np.abs(ours["frame"][0, :, 0] @ theirs.frame[:3]), 1)
        is_pyramid, row = ours["law"] == PYRAMIDAL, theirs.efc_address
        close(ours["D"][0] * (4 if is_pyramid and theirs.dim == 1 else 1), data.efc_D[row])
        close(
            ours["aref"][0, 0], data.efc_aref[row : row + (2 if is_pyramid and theirs.dim > 1 else 1)].mean()
        )
        force, size = np.zeros(6), len(ours["aref"])
        mujoco.mj_contactForce(model, data, index, force)
        close(-ours["weights"][:size, 0] @ ours["solution"][:, 0], force[0], 1e-4)


def test_joint_rows_have_mujocos_stiffnesses_and_references(evaluated):
    data, kinds = evaluated.data, mujoco.mjtConstraint
    rows = evaluated.arrays["rows"][
        evaluated.arrays["live_rows"][: evaluated.workspace.world["nlive_row"][0]]
    ]
    scalar_joints = np.flatnonzero(evaluated.model.jnt_type > 1)
    theirs = (data.efc_type == int(kinds.mjCNSTR_LIMIT_JOINT)) & np.isin(data.efc_id, scalar_joints)
    theirs |= data.efc_type == int(kinds.mjCNSTR_FRICTION_DOF)
    close(rows["D"][:, 0], data.efc_D[theirs])
    signs = np.where(rows["high"][:, 0] == 0, -1, 1)  # MuJoCo flips the Jacobian at an upper limit
    close(rows["aref"][:, 0] * signs, data.efc_aref[theirs])


def test_the_solution_satisfies_mujocos_inverse_dynamics(evaluated):
    """This is stricter than C's own qacc, whose solver stops sooner."""
    model, data = evaluated.model, evaluated.data.__copy__()
    assert evaluated.status == cbo_sim.SOUND
    close(evaluated.lane("qacc", "value"), data.qacc, 1e-5)
    data.qacc, size = evaluated.lane("qacc", "value"), np.abs(data.qfrc_constraint).max()
    mujoco.mj_inverse(model, data)
    np.testing.assert_allclose(data.qfrc_inverse, data.qfrc_actuator, atol=1e-8 * (1 + size), rtol=0)


def test_sensors_and_derived_fields(evaluated, reference):
    fields = ["xpos", "xquat", "xmat", "xipos", "site_xpos", "site_xmat", "geom_xpos", "geom_xmat"]
    fields += ["subtree_com", "sensordata", "time"]
    found = reference.read(evaluated.engine, reference.state(evaluated.data), fields)
    for field in fields:
        close(found[field], getattr(evaluated.data, field), 1e-5 if field == "sensordata" else 1e-12)
    model = evaluated.model
    without_forces = np.repeat(model.sensor_needstage < int(mujoco.mjtStage.mjSTAGE_ACC), model.sensor_dim)
    close(found["sensordata"][without_forces], evaluated.data.sensordata[without_forces], 1e-12)


SHAPES = ("plane", "sphere", "capsule", "ellipsoid", "cylinder", "box", "mesh")


@pytest.mark.parametrize("shapes", list(itertools.combinations_with_replacement(SHAPES, 2))[1:], ids="-".join)
def test_every_pair_of_shapes_gets_mujocos_contacts(shapes, reference):
    """At random poses, and at aligned ones, where capsules are parallel and cylinders stand upright."""
    rng = np.random.default_rng(0)
    first, second = (
        'type="mesh" mesh="wedge"' if shape == "mesh" else f'type="{shape}" size=".1 .15 .12"'
        for shape in shapes
    )
    model = mujoco.MjModel.from_xml_string(f"""<mujoco><option tolerance="1e-14"/>
        <asset><mesh name="wedge" vertex="-.1 -.1 -.1  .2 -.1 -.1  -.1 .2 -.1  .2 .2 -.1  0 0 .15  0 .1 .15"/></asset>
        <worldbody><geom {first} margin=".01"/><body><freejoint/><geom {second}/><site name="s"/></body></worldbody>
        <sensor><touch site="s"/></sensor></mujoco>""")
    engine, states, expected = cbo_sim.Engine(model), [], []
    for index in range(48):
        data = mujoco.MjData(model)
        data.qpos[:3], data.qvel = rng.uniform(-0.17, 0.17, 3), rng.normal(size=6)
        if index % 4:
            data.qpos[3:] = rng.normal(size=4)
        states.append(reference.state(data))
        mujoco.mj_step(model, data)
        expected.append((data.qvel.copy(), data.ncon))
    velocities, counts = map(np.array, zip(*expected, strict=True))
    outcome = engine.rollout(reference.stack(states), np.zeros((48, 1, 0)), 1)
    assert np.count_nonzero(counts) > 15
    errors = np.abs(outcome.states["qvel"] - velocities).max(axis=1)
    assert np.median(errors) < 1e-9
    assert (
        errors.max() < 1e-3
    )  # C's convex collisions of round shapes move this much with the last bit of a pose


@pytest.mark.parametrize("normal", ["0 0 1", "1 2 3", "1 5 1", "5 1 1", "1 0 0", "2 2 3"])
def test_a_capsule_that_stands_on_a_plane_gets_mujocos_tangents(normal, reference):
    model = mujoco.MjModel.from_xml_string(f"""<mujoco><worldbody><geom type="plane" size="1 1 1" zaxis="{normal}"/>
        <body zaxis="{normal}"><freejoint/><geom type="capsule" size=".05 .1" pos="0 0 .14"/></body>
        </worldbody></mujoco>""")
    data = mujoco.MjData(model)
    data.qvel[:3] = 1, -2, 0.5
    state = reference.state(data)
    mujoco.mj_step(model, data)
    close(cbo_sim.Engine(model).rollout(state, np.zeros((1, 1, 0)), 1).states["qvel"][0], data.qvel, 1e-7)
