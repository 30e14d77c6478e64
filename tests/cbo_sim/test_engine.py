"""Whole rollouts: against a plain mj_step loop, apart from their neighbours, and on bad input."""

import concurrent.futures

import mujoco
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cbo_sim

KNOTS, HOLD = 3, 8


def plain_loop(model, start, plan, hold=HOLD):
    """The sum over the steps of qpos² + 0.01 qvel², and the data at the end."""
    data, total = start.__copy__(), 0.0
    for data.ctrl in np.repeat(plan, hold, axis=0):
        total += (data.qpos**2).sum() + 0.01 * (data.qvel**2).sum()
        mujoco.mj_step(model, data)
    return total, data


def squares(engine):
    def function(fields):
        with np.errstate(all="ignore"):
            return ((fields["qpos"] ** 2).sum(axis=0) + 0.01 * (fields["qvel"] ** 2).sum(axis=0))[None]

    return cbo_sim.Score(engine.readings({"qpos": True, "qvel": True}), function, 1)


def random_plans(model, count, seed=0):
    return np.random.default_rng(seed).normal(size=(count, KNOTS, model.nu))


def mujocos_own_noise(model, start, plan, cost):
    """C's convex collisions can turn the last bit of a pose into a visible change of the cost."""
    changes = []
    for seed in range(12):
        nudged = start.__copy__()
        nudged.qpos += 1e-15 * np.random.default_rng(seed).normal(size=model.nq)
        changes.append(abs(plain_loop(model, nudged, plan)[0] - cost))
    return max(changes)


def compare_with_mujoco(reference, model, precision, tolerance):
    engine, data, plans = (
        cbo_sim.Engine(model, precision),
        reference.moving_data(model),
        random_plans(model, 3),
    )
    outcome = engine.rollout(reference.state(data), plans, HOLD, running=squares(engine))
    for row in np.flatnonzero(outcome.statuses == cbo_sim.SOUND):
        cost, end = plain_loop(model, data, plans[row])
        if outcome.running[0, row] != pytest.approx(cost, rel=tolerance):
            assert abs(outcome.running[0, row] - cost) < 3 * mujocos_own_noise(model, data, plans[row], cost)
        assert outcome.states["time"][row] == end.time
        np.testing.assert_allclose(outcome.states["act"][row], end.act, atol=tolerance)
    return outcome.statuses


@settings(max_examples=60)
@given(seed=st.integers(0, 10**6))
def test_random_models_of_spheres_and_capsules_match_mujoco(reference, seed):
    statuses = compare_with_mujoco(reference, reference.random_model(seed, core_only=True), "float64", 1e-7)
    assert (statuses == cbo_sim.SOUND).all()


ROPES = """<mujoco><option timestep="0.005" integrator="implicitfast"/><worldbody>
<site name="top" pos="0 0 2"/><site name="side" pos="1 0 1"/>
<body pos=".1 0 1"><joint type="free" damping=".1" armature=".01"/><site name="hook" pos=".02 0 .1"/>
<geom type="box" size=".05 .1 .2" pos=".03 .02 0" mass=".2"/>
<body><geom size=".02"/><site name="eye" pos="0 .1 0"/></body></body>
<body pos="0 1 1"><freejoint/><geom size=".1" mass=".3"/><site name="other" pos=".1 0 0"/></body>
<body pos="0 -1 1"><joint axis="1 0 0"/><geom size=".1"/><site name="crane" pos="0 .3 0"/></body></worldbody>
<tendon>{}</tendon><actuator><position tendon="t0" kp="5" kv="8" forcerange="-6 6"/></actuator></mujoco>"""


@pytest.mark.parametrize(
    "paths", ["top hook", "top hook, side eye", "hook top eye", "hook other, top other", "crane hook"]
)
def test_damped_tendons_on_a_lone_free_body_match_mujoco(reference, paths):
    tendons = [
        f'<spatial name="t{index}" damping="10">{"".join(f"<site site={site!r}/>" for site in path.split())}</spatial>'
        for index, path in enumerate(paths.split(","))
    ]
    model = mujoco.MjModel.from_xml_string(ROPES.format("".join(tendons)))
    assert (compare_with_mujoco(reference, model, "float64", 1e-7) == cbo_sim.SOUND).all()


@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-5), ("float32", 2e-2)])
def test_nine_in_ten_random_models_with_every_feature_are_accepted_and_none_differs(
    reference, precision, tolerance
):
    accepted = 0
    for seed in range(100, 200):
        try:
            statuses = compare_with_mujoco(reference, reference.random_model(seed), precision, tolerance)
        except cbo_sim.UnsupportedError:
            continue
        accepted += (statuses == cbo_sim.SOUND).all()
    assert accepted >= 90


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("seed", range(8))
def test_a_rollout_has_the_same_bits_wherever_it_is_and_whatever_is_beside_it(reference, precision, seed):
    model = reference.random_model(seed)
    engine, count = cbo_sim.Engine(model, precision), 37
    states = reference.stack([reference.state(reference.moving_data(model, row)) for row in range(count)])
    plans, running = 3 * random_plans(model, count), squares(engine)

    def results(rows, plans=plans):
        outcome = engine.rollout({k: v[rows] for k, v in states.items()}, plans[rows], 20, running=running)
        numbers = np.column_stack([outcome.running.T, outcome.states["qpos"], outcome.states["qvel"]])
        return np.where(outcome.statuses[:, None] == cbo_sim.SOUND, numbers, outcome.statuses[:, None])

    rows = np.arange(count)
    expected, shuffled = results(rows), np.random.default_rng(1).permutation(count)
    assert len(np.unique(expected[:, 0])) > 30
    np.testing.assert_array_equal(results(shuffled), expected[shuffled])
    np.testing.assert_array_equal(results(rows[5:6]), expected[5:6])
    broken = plans.copy()
    broken[::4, 1], broken[1::8, 0] = np.nan, 1e30
    is_broken = ~(np.abs(broken) < 1e10).all(axis=(1, 2))
    np.testing.assert_array_equal(results(rows, broken)[~is_broken], expected[~is_broken])
    assert (results(rows, broken)[is_broken, 0] != cbo_sim.SOUND).all()
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(
            np.concatenate(list(pool.map(results, np.array_split(rows, 5)))), expected
        )


def test_each_lane_can_have_its_own_model(reference):
    model = reference.random_model(4, core_only=True)
    engine, data, plans = cbo_sim.Engine(model), reference.moving_data(model), random_plans(model, 11)
    worlds, variants, rng = [], [], np.random.default_rng(0)
    for _ in plans:
        worlds.append(world := model.__copy__())
        for field in ("body_mass", "body_inertia", "geom_friction", "actuator_gainprm"):
            getattr(world, field)[:] *= rng.uniform(0.7, 1.3)
        mujoco.mj_setConst(world, mujoco.MjData(world))
        variants.append(engine.variant({field: getattr(world, field) for field in cbo_sim.VARIABLE_FIELDS}))
    start, running = reference.state(data), squares(engine)
    costs = engine.rollout(start, plans, HOLD, models=variants, running=running).running[0]
    np.testing.assert_allclose(
        costs, [plain_loop(w, data, p)[0] for w, p in zip(worlds, plans, strict=True)], 1e-8
    )
    nominal = engine.rollout(start, plans, HOLD, running=running).running[0]
    np.testing.assert_allclose(nominal, [plain_loop(model, data, plan)[0] for plan in plans], 1e-8)
    assert np.abs(costs / nominal - 1).min() > 1e-5
    with pytest.raises(cbo_sim.UnsupportedError, match="geom_size"):
        engine.variant({"geom_size": model.geom_size})


def test_splines_and_a_later_first_knot(reference):
    model = reference.random_model(8, core_only=True)
    engine, data, plans = cbo_sim.Engine(model), reference.moving_data(model), random_plans(model, 2)
    weights = np.random.default_rng(0).dirichlet(np.ones(KNOTS), KNOTS * HOLD)
    outcome = engine.rollout(reference.state(data), plans, HOLD, weights=weights, first_knot=1)
    for plan, qpos in zip(plans, outcome.states["qpos"], strict=True):
        np.testing.assert_allclose(
            qpos, plain_loop(model, data, (weights @ plan)[HOLD:], 1)[1].qpos, atol=1e-9
        )


def test_long_rollouts_sum_their_steps_across_the_kernels_pauses():
    model = mujoco.MjModel.from_xml_string("""<mujoco><option timestep="0.5"/><worldbody>
        <body><joint type="slide" axis="1 0 0"/><geom size="1"/></body></worldbody></mujoco>""")
    engine, starts = cbo_sim.Engine(model), np.arange(21.0)
    running = cbo_sim.Score(engine.readings({"qpos": True}), lambda fields: fields["qpos"], 1)
    outcome = engine.rollout(
        {"qpos": starts[:, None], "qvel": [2.0]}, np.zeros((21, 1, 0)), 1000, running=running
    )
    np.testing.assert_array_equal(outcome.running[0], 1000 * starts + sum(range(1000)))


def test_a_lane_with_too_many_contacts_fails_alone():
    spheres = "".join(f'<geom size=".1" pos="{0.01 * k} 0 0"/>' for k in range(10))
    model = mujoco.MjModel.from_xml_string(f"""<mujoco><worldbody><body><freejoint/>{spheres}</body>
        <body pos="0 0 .15"><freejoint/>{spheres}</body></worldbody></mujoco>""")
    qpos = np.tile(model.qpos0, (3, 1))
    qpos[[0, 2], 9] = 1
    outcome = cbo_sim.Engine(model).rollout({"qpos": qpos}, np.zeros((3, 1, 0)), 5)
    assert outcome.statuses.tolist() == [cbo_sim.SOUND, cbo_sim.OUT_OF_SLOTS, cbo_sim.SOUND]


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e300, 1e9, 0.0])
@pytest.mark.parametrize("field", cbo_sim.STATE_FIELDS)
def test_no_state_crashes(reference, field, value):
    model = reference.random_model(21)
    state = reference.state(reference.moving_data(model))
    state[field] = np.full(state[field].shape, value)
    status = cbo_sim.Engine(model).rollout(state, random_plans(model, 1), HOLD).statuses[0]
    if not abs(value) < 1e10 and field != "time" and state[field].size:
        assert status == cbo_sim.DIVERGED


def test_bad_arguments_are_refused(reference):
    model = reference.random_model(0, core_only=True)
    engine, plans = cbo_sim.Engine(model), random_plans(model, 2)
    assert engine.rollout({}, plans[:0], 1, running=squares(engine)).running.shape == (1, 0)
    for message, arguments in {
        "plans must have shape": {"plans": plans[0]},
        "at most 256": {"plans": random_plans(model, 257)},
        "qpos must have shape": {"states": {"qpos": np.zeros((3, model.nq))}},
        "hold must be at least 1": {"hold": 0},
        "whole numbers": {"hold": 1.5},
        "first_knot from 0 to 3": {"first_knot": 4},
        "weights must have shape": {"weights": np.ones((2, 2))},
        "one entry for each": {"models": [None]},
        "another engine": {"running": squares(cbo_sim.Engine(model))},
    }.items():
        with pytest.raises(ValueError, match=message):
            engine.rollout(**{"states": {}, "plans": plans, "hold": 1} | arguments)
    with pytest.raises(ValueError, match="precision"):
        cbo_sim.Engine(model, "float16")


def test_a_runner_takes_a_control_for_each_step_and_a_set_of_models_for_each_share(reference):
    model = reference.random_model(4, core_only=True)
    engine, data, heavy = cbo_sim.Engine(model), reference.moving_data(model), model.__copy__()
    heavy.body_mass[:] *= 2
    mujoco.mj_setConst(heavy, mujoco.MjData(heavy))
    variant = engine.variant({field: getattr(heavy, field) for field in cbo_sim.VARIABLE_FIELDS})
    lanes, count = engine.lanes, 2 * engine.lanes
    runner = cbo_sim.Runner(engine, count, 3, engine.readings({}), each_step=True)
    for field, values in runner.starts.items():
        values[:] = getattr(data, field)
    runner.controls[:] = np.random.default_rng(0).normal(size=runner.controls.shape)
    runner.run(count, [[None] * lanes, [variant] * lanes])
    for world, controls, qvel in zip(
        [model] * lanes + [heavy] * lanes, runner.controls, runner.ends["qvel"], strict=True
    ):
        plain = data.__copy__()
        for plain.ctrl in controls:
            mujoco.mj_step(world, plain)
        np.testing.assert_allclose(qvel, plain.qvel, atol=1e-7)
