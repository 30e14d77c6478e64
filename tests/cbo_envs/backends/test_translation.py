"""Costs in the kernel, against NumPy and JAX."""

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cbo_sim
from cbo_envs import costs
from cbo_envs.backends.lane_functions import lane_score
from cbo_envs.backends.translation import translated

SIZE, ROLLOUTS = 6, 19
JOINTS = '<body><joint type="slide"/><geom size="1" contype="0"/></body>' * SIZE
MODEL = mujoco.MjModel.from_xml_string(f"<mujoco><worldbody>{JOINTS}</worldbody></mujoco>")
MATRIX = np.arange(12.0).reshape(2, 6) - 5

TRANSLATED = {
    "products": lambda x: (MATRIX @ x) @ jnp.einsum("ij,kj->ik", x.reshape(2, 3), x[::-1].reshape(2, 3) + 1),
    "batched product": lambda x: jnp.einsum("bi,bi->b", x.reshape(3, 2), x.reshape(2, 3).T),
    "indices": lambda x: x[np.array([4, 0, 4])] * x.at[1].set(x[5]).at[np.array([0, 2])].set(2.0)[:3],
    "pieces": lambda x: jnp.concatenate(
        [jnp.pad(x[:2], 1, constant_values=3), *jnp.split(x, [1]), jnp.tile(x, 2)]
    ),
    "reductions": lambda x: jnp.stack([x.max(), x.min(), x.prod(), x.std(), *x.reshape(2, 3).sum(axis=0)]),
    "truths": lambda x: jnp.stack([(x > 0).any(), (x <= 0.9).all(), ~(x[0] >= x[1]) | (x[2] != x[2])]) * 2.0,
    "counts": lambda x: (x > 0).sum() * x[0] + x.astype(bool),
    "steps": lambda x: jnp.stack(
        [jnp.floor(3 * x), jnp.ceil(3 * x), x % 0.3, jnp.sign(x), jnp.clip(x, -0.2, 0.4)]
    ),
    "powers": lambda x: jnp.stack([x**3, x**-2, abs(x) ** 1.5, jax.lax.rsqrt(abs(x)), jnp.hypot(x, 2), -x]),
    "angles": lambda x: jnp.stack([f(x) for f in (jnp.sin, jnp.cos, jnp.arcsin, jnp.arccos, jnp.arctan)]),
    "exponentials": lambda x: jnp.stack([jnp.exp(x), jnp.tanh(x), jax.nn.sigmoid(x), jax.nn.softplus(x)]),
    "rotations": lambda x: costs.rotation_error(x[:4], x[2:]) + costs.tilt(x[:4]),
    "NaN": lambda x: jnp.stack(
        [jnp.maximum(jnp.log(x), 0), jnp.minimum(0, jnp.sqrt(x)), jnp.isfinite(jnp.log(x))]
    ),
    "nothing": lambda x: np.zeros((2, 0)) @ (x[:0] * 2) + x[:0].sum() + x[1],
    "a constant": lambda x: jnp.arange(3) + 0.5,
}
LEFT_TO_XLA = {
    "an index of the state": lambda x: x[jnp.argmax(x)],
    "an index past the end": lambda x: x.at[np.array([7])].get(mode="fill", fill_value=4),
    "a loop": lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y * y + 1, x),
    "whole numbers": lambda x: (10 * x).astype(int) // 3 * 1.0,
    "random numbers": lambda x: x + jax.random.uniform(jax.random.key(0), dtype=jnp.float32),
    "a network": lambda x: jnp.tanh(np.linspace(-1, 1, 3000).reshape(500, 6) @ x).sum(),
}


def in_lanes(function, states, precision="float64"):
    engine = cbo_sim.Engine(MODEL, precision)
    score = lane_score(engine, lambda fields: [function(fields["qpos"])], {"qpos": (SIZE,)})
    return engine.rollout({"qpos": states}, np.zeros((len(states), 0, 0)), 1, terminal=score).terminal.T


def formula_of(function):
    program = jax.make_jaxpr(lambda fields: function(fields["qpos"]))({"qpos": np.zeros(SIZE)})
    return translated(program, {"qpos": (SIZE,)})


@pytest.mark.parametrize("name", [*TRANSLATED, *LEFT_TO_XLA])
def test_a_function_gives_what_jax_does(name):
    function = (TRANSLATED | LEFT_TO_XLA)[name]
    states = np.random.default_rng(0).uniform(-1, 1, (ROLLOUTS, SIZE))
    with jax.enable_x64(True):
        expected = np.reshape(jax.jit(jax.vmap(function))(states), (ROLLOUTS, -1))
    np.testing.assert_allclose(in_lanes(function, states), expected, rtol=1e-11, atol=1e-13)
    if name in TRANSLATED:
        assert len(formula_of(function).results) == expected.shape[1]
    else:
        with pytest.raises(cbo_sim.UnsupportedError):
            formula_of(function)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(st.sampled_from(["add", "subtract", "maximum", "hypot"]), st.integers(0), st.integers(0)),
        min_size=1,
    )
)
def test_registers_are_not_used_again_while_they_are_needed(steps):
    def function(x, xp=jnp):
        values = list(x)
        for name, first, second in steps:
            values.append(getattr(xp, name)(values[first % len(values)], values[second % len(values)]))
        return xp.stack(values[::3] + values[-1:])

    states = np.random.default_rng(0).normal(size=(ROLLOUTS, SIZE))
    np.testing.assert_allclose(
        in_lanes(function, states, "float32"), function(states.T, np).T, rtol=1e-4, atol=1e-4
    )


def test_only_the_numbers_that_a_result_needs_are_read():
    formula = formula_of(lambda x: (2 * x)[np.array([4, 1])].sum())
    assert np.flatnonzero(formula.reads()["qpos"]).tolist() == [1, 4]
