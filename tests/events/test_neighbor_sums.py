import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import thorough, with_events
from numpy.testing import assert_allclose

import jaxcbm as cbm


def signal(own, other, distance, strength):
    """It treats the two cells differently, and reads a vector."""
    lean = other.axis[0] - 2 * own.axis[1]
    return strength * other.level**2 * jnp.exp(-own.level * distance) + lean * other.radius


def brute_force(x, radius, level, axis, strength, period=None):
    offset = x[None] - x[:, None]
    if period:
        offset = offset.at[..., 0].add(-period * jnp.round(offset[..., 0] / period))
    apart = ~np.eye(len(x), dtype=bool)
    distance = jnp.sqrt(jnp.where(apart, (offset**2).sum(-1), 1))
    values = strength * level[None] ** 2 * jnp.exp(-level[:, None] * distance)
    values += (axis[None, :, 0] - 2 * axis[:, None, 1]) * radius[None]
    return jnp.where(apart & (distance < 1.5 * (radius[:, None] + radius)), values, 0).sum(1)


def summed(x, radius, level, axis, strength, period=None):
    cells = cbm.Cells(x, radius, state={"level": level, "axis": axis})
    periodic = period and (period, None, None)
    model = with_events(cbm.NeighborSum("s", signal, strength), periodic=periodic)
    return cbm.simulate(
        model, cells, 0.0, cbm.Euler(1.0), capacity=cbm.Capacity(neighbors=64)
    ).final["s"]


def inputs(n, seed):
    random = np.random.default_rng(seed)
    x = jnp.asarray(cbm.lattices.ball(n, jitter=0.15, seed=seed))
    return x, random.uniform(0.4, 0.6, n), random.random(n), random.random((n, 2)), 1.3


@given(seed=st.integers(0, 1000))
def test_sums_are_those_over_all_pairs_in_range(seed):
    arguments = inputs(50, seed)
    assert_allclose(summed(*arguments, 4.5), brute_force(*arguments, 4.5), atol=1e-12)


@pytest.mark.parametrize("n", [50, *thorough(1500)])
def test_their_gradients_are_too(n):
    arguments = inputs(n, 0)
    weights = np.random.default_rng(1).normal(size=n)
    ours, theirs = (
        jax.grad(lambda a, f=f: weights @ f(*a))(arguments) for f in (summed, brute_force)
    )
    for got, expected in zip(ours, theirs, strict=True):
        assert_allclose(got, expected, atol=1e-10)
    if n > 50:
        _, slope = jax.jvp(lambda a: weights @ summed(*a), (arguments,), (theirs,))
        assert_allclose(slope, sum(np.sum(np.square(part)) for part in theirs))


def test_a_formula_reads_types_contact_and_parameters_by_pair():
    cells = cbm.Cells([[0.0], [1.0], [2.125], [3.5]], type=["a", "b", "b", "a"], fixed=True)
    strength = cbm.ByPair({("a", "b"): 10.0}, default=1.0)
    event = cbm.NeighborSum("s", "k * contact * (other.type == 'b')", {"k": strength})
    final = cbm.simulate(with_events(event), cells, 0.0, cbm.Euler(1.0)).final
    assert_allclose(final["s"], [10, 0.5, 0.5, 0])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("other.radios", "Did you mean 'radius'"),
        ("distanse", "Did you mean 'distance'"),
        ("other", "is a cell"),
        (lambda own, other, distance: other.position, "one number"),
    ],
)
def test_bad_functions_are_refused(function, message):
    with pytest.raises(ValueError, match=message):
        cbm.simulate(with_events(cbm.NeighborSum("s", function)), cbm.Cells([[0.0, 0.0]]), 1.0)
