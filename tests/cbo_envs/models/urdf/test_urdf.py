"""`load_urdf` on small files, against values worked by hand. tests/test_real_robots.py has real ones."""

import re
from pathlib import Path

import mujoco
import numpy as np
import pytest
import trimesh

import cbo_envs

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

INERTIAL = (
    '<inertial><mass value="2"/><inertia ixx="0.5" iyy="0.5" izz="0.5" ixy="0" ixz="0" iyz="0"/></inertial>'
)
BOX = '<collision><geometry><box size="0.2 0.2 0.2"/></geometry></collision>'
LIMIT = '<limit lower="-1" upper="2" effort="40" velocity="3"/>'


def link(name, inside=INERTIAL + BOX):
    return f'<link name="{name}">{inside}</link>\n'


def joint(name, parent, child, inside=LIMIT, kind="revolute", xyz="0 0 0.1", axis="0 0 1"):
    frame = f'<parent link="{parent}"/><child link="{child}"/><origin xyz="{xyz}"/><axis xyz="{axis}"/>'
    return f'<joint name="{name}" type="{kind}">{frame}{inside}</joint>\n'


def mesh(file, kind="collision"):
    return f'<{kind}><geometry><mesh filename="{file}"/></geometry></{kind}>'


def turntable(top=INERTIAL + BOX, **options):
    return link("base") + link("top", top) + joint("turn", "base", "top", **options)


def write(body, path="robot.urdf", encoding="utf-8"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(f'<?xml version="1.0"?>\n<robot name="r">\n{body}</robot>', encoding=encoding)
    return path


def write_cube(path, side, file_type=None):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    trimesh.creation.box([side] * 3).export(path, file_type)


def load(body, **options):
    return cbo_envs.load_urdf(write(body), **options).compile()


def after(model, steps, control=0.0):
    data = mujoco.MjData(model)
    data.ctrl = control
    mujoco.mj_step(model, data, steps)
    mujoco.mj_forward(model, data)
    return data


def task_of(spec):
    return cbo_envs.MujocoTask(spec, horizon=0.1, num_knots=1, terminal_cost=lambda state: state.qvel[0])


def test_a_motor_has_the_urdfs_effort_and_the_link_its_inertia():
    task = task_of(cbo_envs.load_urdf(write(turntable()), actuators="motors"))
    assert (np.ravel(task.bounds).tolist(), task.sigma0, task.model.actuator(0).name) == (
        [-40, 40],
        20,
        "turn",
    )
    problem = cbo_envs.make_problem(task)
    assert problem.backend == "simd"
    assert problem.cost([[[10.0]], [[900.0]]]) == pytest.approx([10 / 0.5 * 0.1, 40 / 0.5 * 0.1])


def test_a_servo_reaches_its_target_within_the_limits():
    model = load(turntable())
    assert model.actuator_ctrlrange.tolist() == [[-1, 2]]
    assert after(model, 1, 2).qfrc_actuator == [40]
    assert after(model, 500, 1.5).qpos == pytest.approx([1.5], abs=1e-4)
    assert load(turntable(), kp=7, kv=3).actuator_biasprm[0, :3].tolist() == [0, -7, -3]


def test_a_strong_servo_on_a_light_link_comes_to_rest():
    light = INERTIAL.replace("0.5", "1e-5")
    data = after(load(turntable(light, inside=LIMIT.replace("40", "1")), kp=100, kv=1), 500, 1.5)
    assert (data.qpos[0], data.qvel[0]) == pytest.approx((1.5, 0), abs=1e-4)


@pytest.mark.parametrize(
    ("kind", "limit"), [("continuous", LIMIT), ("revolute", '<limit lower="0" upper="-1"/>')]
)
def test_a_joint_without_a_range_turns_on(kind, limit):
    assert after(load(turntable(kind=kind, inside=limit)), 1000, 7).qpos == pytest.approx([7], abs=1e-3)


@pytest.mark.parametrize(("pose", "angle", "reach"), [({}, 0.5, 0), ({"turn": 1, "out": 0.3}, 1, 0.3)])
def test_the_start_is_within_the_limits_and_joint_values_keep_their_meaning(pose, angle, reach):
    arm = turntable(inside=LIMIT.replace("-1", "0.5")) + link("hand") + link("tool", "")
    arm += joint("out", "top", "hand", kind="prismatic", xyz="1, 0, 0", axis="2 0 0")
    model = load(arm + joint("flange", "hand", "tool", "", "fixed"), pose=pose)
    data = mujoco.MjData(model)
    assert data.qpos.tolist() == [angle, reach]
    data.qpos = 2, -0.5
    mujoco.mj_kinematics(model, data)
    assert data.body("tool").xpos == pytest.approx([0.5 * np.cos(2), 0.5 * np.sin(2), 0.2])


def test_a_mimic_follows_and_a_passive_joint_has_no_actuator():
    twin = joint(
        "twin", "base", "left", LIMIT + '<mimic joint="turn" multiplier="-2" offset="0.25"/>', xyz="1 0 0"
    )
    body = turntable() + link("left") + link("right") + twin + joint("idle", "base", "right", xyz="2 0 0")
    model = load(body, passive=["idle"], pose={"turn": 0.5})
    assert (model.nu, model.qpos0.tolist()) == (1, [0.5, -0.75, 0])
    assert after(model, 2000, 1.5).qpos == pytest.approx([1.5, -2.75, 0], abs=1e-3)


@pytest.mark.parametrize("root", ["", link("world", "") + joint("bolt", "world", "base", "", "fixed")])
def test_a_floating_robot_stands_on_the_floor_or_falls(root):
    model = load(root + turntable(), floating_base=True, floor=True)
    assert (model.nq, model.qpos0[2]) == pytest.approx((8, 0.1))
    assert after(model, 250).qpos == pytest.approx(model.qpos0, abs=1e-3)
    assert after(load(turntable(), floating_base=True), 250).qvel[2] == pytest.approx(-9.81 / 2)


def test_a_floating_joint_and_a_ball():
    body = link("odom", "") + joint("free", "odom", "base", "", "floating") + turntable(kind="spherical")
    model = load(body, actuators="motors")
    assert (model.nv, model.nu, model.actuator(2).name) == (9, 3, "turn_z")


def test_the_floor_lies_under_a_fixed_robot():
    assert load(turntable(xyz="0 0 1"), floor=True).geom("floor").pos[2] == 0
    assert -1.12 < load(turntable(xyz="0 0 -1"), floor=True).geom("floor").pos[2] < -1.1


@pytest.mark.parametrize(("self_collision", "stop"), [(True, -0.85), (False, -1)])
def test_links_collide_unless_they_overlap_at_rest(self_collision, stop):
    body = turntable(xyz="0 0 0") + link("inner") + joint("spin", "top", "inner", xyz="0 0 0")
    body += link("ram") + joint("push", "inner", "ram", kind="prismatic", xyz="1.05 0 0", axis="1 0 0")
    model = load(body, self_collision=self_collision, kv=200)
    assert after(model, 100).ncon == 0
    assert after(model, 2000, [0, 0, -1]).qpos[2] == pytest.approx(stop, abs=0.01)


def test_masses_that_are_missing_or_impossible():
    marker = link("marker", BOX) + joint("glue", "top", "marker", "", "fixed")
    assert load(turntable() + marker).body("top").subtreemass == [2]
    with pytest.warns(UserWarning, match="no mass for top"):
        assert load(turntable(BOX)).body("top").mass == pytest.approx([8])
    with pytest.warns(UserWarning, match="inertia of top"):
        model = load(turntable(INERTIAL.replace('izz="0.5"', 'izz="3"')))
    assert sorted(model.body("top").inertia) == pytest.approx([1.5, 1.5, 3], rel=1e-5)
    gimbal = turntable("") + link("tip") + joint("tilt", "top", "tip", axis="0 1 0", xyz="0 0 0")
    assert load(gimbal).body("top").subtreemass == pytest.approx([2], abs=1e-3)


@pytest.mark.parametrize(
    ("written", "file"),
    [
        ("package://arm/meshes/a.stl", "src/arm/meshes/a.stl"),
        ("package://other/meshes/a.STL", "src/other/meshes/a.STL"),
        ("package://renamed/meshes/a.obj", "src/arm/meshes/a.obj"),
        ("package://given/a.stl", "far/a.stl"),
        ("package://sourced/a.stl", "ros/share/sourced/a.stl"),
        ("$(find arm)/a b.stl", "src/arm/a b.stl"),
        ("..\\meshes\\a.stl", "src/arm/meshes/a.stl"),
        ("file://{folder}/far/a%20b.stl", "far/a b.stl"),
        ("file://localhost{folder}/far/a.dae", "far/a.dae"),
    ],
)
def test_meshes_are_found(written, file, tmp_path, monkeypatch):
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path / "ros"))
    write_cube(file, 0.4)
    path = write(turntable(INERTIAL + mesh(written.format(folder=tmp_path))), "src/arm/urdf/r.urdf", "utf-16")
    spec = cbo_envs.load_urdf(path, packages={"given": "far"})
    monkeypatch.chdir("src")
    assert spec.compile().geom_rbound[1] == pytest.approx(0.2 * 3**0.5, rel=0.3)


def test_meshes_of_one_name_stay_apart_and_ascii_stl_is_read():
    write_cube("visual/a.stl", 1)
    write_cube("collision/a.stl", 2, "stl_ascii")
    model = load(turntable(INERTIAL + mesh("visual/a.stl", "visual") + mesh("collision/a.stl")))
    corners = np.linalg.norm(model.mesh_vert, axis=1).reshape(2, 8)
    assert corners[model.geom_dataid[1:], 0] == pytest.approx([3**0.5 / 2, 3**0.5])
    assert (model.geom_contype[1:].tolist(), model.geom_group[1:].tolist()) == ([0, 1], [1, 3])


@pytest.mark.parametrize(
    ("file", "reason"),
    [
        ("gone.stl", "is missing"),
        ("package://arm/gone.stl", "is missing.*packages={'arm'"),
        ("a.fbx", r"is \.fbx"),
        ("junk.dae", "cannot be read"),
        ("junk.stl", "cannot be read"),
        ("junk.obj", "cannot be read"),
    ],
)
def test_a_bad_mesh_is_named(file, reason):
    for name in ("a.fbx", "junk.dae", "junk.stl", "junk.obj"):
        Path(name).write_text("junk")
    message = rf"{file} \(link 'top'\) {reason}"
    with pytest.raises(ValueError, match=message):
        load(turntable(INERTIAL + mesh(file)))
    with pytest.warns(UserWarning, match=message):
        assert load(turntable(INERTIAL + mesh(file)), skip_bad_meshes=True).ngeom == 1
    with pytest.warns(UserWarning, match=message):
        assert load(turntable(INERTIAL + BOX + mesh(file, "visual"))).geom_group.tolist() == [0, 0]


def test_what_ros_tolerates_and_mujocos_own_settings():
    extras = '<!-- a -- b --><gazebo><sensor:camera/></gazebo><mujoco><option timestep="0.01"/></mujoco>'
    model = load(
        extras + turntable(INERTIAL + '<collision><geometry><sphere radius="0"/></geometry></collision>')
    )
    assert (model.opt.timestep, model.ngeom) == (0.01, 1)


@pytest.mark.parametrize(
    ("body", "options", "message"),
    [
        ("<link>", {}, "robot.urdf: it is not valid XML.*line 3"),
        (turntable(xyz="${x} 0 0"), {}, "xacro"),
        (turntable(xyz="0,5 0 0"), {}, "(?s)xyz.*line 5"),
        (turntable(inside='<limit effort="much"/>'), {}, 'line 5: effort="much"'),
        (turntable(inside='<mimic joint="turn"/>'), {}, "in a circle"),
        (turntable(inside='<mimic joint="tern"/>'), {}, "Did you mean 'turn'"),
        (turntable(), {"pose": {"turn": 3}}, "outside its range of -1 to 2"),
        (turntable(), {"passive": ["torn"]}, "Did you mean 'turn'"),
        (turntable(), {"actuators": "motor"}, "Did you mean 'motors'"),
        (turntable(), {"actuators": "motors", "kp": 5}, "gains of servos"),
        (turntable(), {"floating_base": "no"}, "floating_base must be true or false"),
        (turntable(), {"self_collision": "False"}, "self_collision must be true or false"),
        (turntable(), {"pose": [0, 1]}, "pose must be a dict such as {'joint'"),
        (turntable(), {"pose": np.zeros(2)}, "pose must be a dict"),
        (turntable(), {"packages": "a_folder"}, "packages must be a dict"),
        (turntable(), {"packages": {"a": None}}, "must be a folder's path"),
        (turntable(), {"passive": 0}, "Unknown joint 0"),
        (turntable().replace("<parent", "<Parent"), {}, "line 5: <Parent> in <joint>. Did you mean 'parent'"),
        (turntable(xyz='0 0 0" quat_xyzw="0 0 1'), {}, "line 5: quat_xyzw.*four numbers"),
        (turntable(xyz='0 0 0" rpy="0 0 0" quat_xyzw="0 0 0 1'), {}, "both rpy and quat_xyzw"),
        pytest.param(link("a", "") * 6000, {}, "6,000 links, and the limit", id="links"),
        pytest.param("".join(joint(n, n, n + 1) for n in range(2000)), {}, "limit of 1,022", id="chain"),
    ],
)
def test_errors_name_the_cause(body, options, message):
    with pytest.raises(ValueError, match=message):
        load(body, **options)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("<limit", "<Limit", "line 5: <Limit> in <joint>. Did you mean 'limit'"),
        ("lower=", "Lower=", "Lower= of <limit>. Did you mean 'lower'"),
        ("upper=", "max=", "max= of <limit>"),
        ("<axis", "<axes", "<axes> in <joint>. Did you mean 'axis'"),
        ("collision>", "colision>", "line 3: <colision> in <link>"),
        ("<limit", "<limit/><limit", "<limit>, one too many"),
        ("</joint>", "</joint><Joint/>", "<Joint> in <robot>"),
        ("</joint>", "</joint><mujoco><equality/><default/></mujoco>", "(?s)<equality>.*<default>"),
        ("</joint>", '</joint><mujoco><option time_step="1"/></mujoco>', "time_step= of <option>"),
    ],
)
def test_what_has_no_effect_is_named(right, wrong, message):
    with pytest.warns(UserWarning, match=message):
        load(turntable().replace(right, wrong))


@pytest.mark.parametrize(("limits", "side"), [('lower="0" upper="inf"', 1), ('lower="-inf" upper="0"', -1)])
def test_a_range_may_be_open_on_one_side(limits, side):
    body = turntable(inside=f'<limit {limits} effort="-1"/>')
    model = load(body, actuators="motors")
    assert after(model, 500, -side).qpos == pytest.approx([0], abs=0.01)
    assert after(model, 500, 8 * side).qvel == pytest.approx([16 * side])  # with no limit to the effort
    task = task_of(cbo_envs.load_urdf(write(body)))
    assert (sorted(np.ravel(task.bounds) * side), task.sigma0, task.x0) == ([0, np.inf], 1, 0)


@pytest.mark.parametrize("xyzw", [(0.5, -0.5, 0.5, 0.5), (0, 1, 0, 1), (0.1, 0.2, 0.3, -0.4)])
def test_a_turn_may_be_a_quaternion(xyzw):
    turn = f'quat_xyzw="{" ".join(map(str, xyzw))}"'
    top = INERTIAL + BOX.replace("<geometry>", f"<origin {turn}/><geometry>")
    model = load(turntable(top).replace("<origin xyz", f"<origin {turn} xyz"))
    expected = np.roll(xyzw, 1) / np.linalg.norm(xyzw)
    assert np.abs([model.body("top").quat @ expected, model.geom_quat[1] @ expected]) == pytest.approx(1)


def test_links_that_are_fixed_to_the_world_float_as_one():
    body = link("world", "") + link("left") + link("right")
    body += joint("a", "world", "left", "", "fixed") + joint("b", "world", "right", "", "fixed", "1 0 0.1")
    model = load(body, floating_base=True, floor=True)
    assert (model.nq, model.body_subtreemass[1]) == (7, 4)
    assert after(model, 250).body("right").xpos == pytest.approx([1, 0, 0.1], abs=1e-3)


def test_a_drive_letter_starts_a_path():
    drive = Path.cwd().drive or "C:"  # elsewhere than on Windows, that is a folder's name
    folder = Path.cwd().as_posix() if Path.cwd().drive else drive
    write_cube(f"{folder}/a.stl", 1)
    assert load(turntable(INERTIAL + mesh(f"file:///{folder}/a.stl"))).nmesh == 1


def test_collada_has_its_unit_and_the_places_of_its_nodes_whatever_its_materials():
    text = trimesh.creation.box([200, 200, 200]).export(file_type="dae").decode()
    text = text.replace("<asset>", '<asset><unit name="mm" meter="0.001"/>')
    text = text.replace('<instance_effect url="#', '<instance_effect url="#gone')
    Path("a.dae").write_text(re.sub("(<node [^>]*>)", r"\1<translate>0 0 -500</translate>", text))
    model = load(link("top", INERTIAL + mesh("a.dae")), floating_base=True, floor=True)
    assert model.qpos0[2] == pytest.approx(0.6)


def test_a_broken_library_is_not_blamed_on_the_mesh(monkeypatch):
    write_cube("a.stl", 1, "stl_ascii")
    monkeypatch.delattr(trimesh, "load_scene")
    with pytest.raises(ImportError, match=r"trimesh .* fails on any STL"):
        load(turntable(INERTIAL + mesh("a.stl")), skip_bad_meshes=True)
