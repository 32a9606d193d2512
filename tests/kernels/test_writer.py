"""Each operation that can be written, against JAX's own result, in vector lanes and in one lane."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose

from jaxcbm._core.devices.kernels import PairSum, Searched
from jaxcbm._engine.devices import single_domain
from jaxcbm._kernels.generated import arithmetic

CELLS = 64
KNOTS = np.linspace(-2, 2, 9)
SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, -2.5, np.inf, -np.inf, np.nan, 3e9, -3e9]
UNARY = [getattr(lax, name, None) or getattr(jnp, name) for name in arithmetic.LIBRARY]
UNARY.remove(lax.atan2)


def reals(x, y):
    unary = [*UNARY]
    unary += [lax.abs, lax.sign, lax.rsqrt, lax.logistic, lax.round, jnp.round, jnp.square]
    binary = [lax.atan2, lax.max, lax.min, lax.rem, lax.div, lax.pow, jnp.mod, jnp.logaddexp]
    binary += [lax.lt, lax.le, lax.gt, lax.ge, lax.eq, lax.ne]
    small = jnp.clip(x, -50, 50)  # the sine of a huge number is mostly rounding
    others = [x**3, x**-2, x**0, lax.clamp(-y * y, x, y * y), jnp.isfinite(x), x.astype(np.int32)]
    return [*(f(small) for f in unary), *(f(x, y) for f in binary), *others]


def slopes(x, y):
    """A force and its stiffness are derivatives, for which JAX may bring in other operations."""
    x = jnp.clip(jnp.nan_to_num(x), 0.1, 0.9)
    others = [jax.nn.softplus, jax.nn.gelu, jax.nn.sigmoid, jnp.log10, lambda r: r ** (1 + r)]
    others.append(lambda r: jnp.polyval(jnp.asarray(KNOTS[:4], r.dtype), r))
    return [jax.grad(jax.grad(f))(x) for f in (*UNARY, *others)]


def wholes(x, y):
    a, b = ((7 * v).astype(np.int32) for v in (x, y))
    shifts = [lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic]
    binary = [lax.div, lax.rem, lax.max, lax.min, lax.mul, operator.and_, operator.xor, *shifts]
    flags = [(a > 0) | (b > 0), ~(a > b), (a > 0) < (b > 0), (a > 0) ^ (b > 0)]
    chosen = lax.switch(b, [jnp.abs, jnp.sign, jnp.invert], a)
    unsigned = a.astype(np.uint32) // np.uint32(3) % np.uint32(1000)
    return [*(f(a, b) for f in binary), a // 3, chosen, unsigned, *flags]


def arrays(x, y):
    knots = jnp.asarray(KNOTS, x.dtype)
    x, y = (jnp.clip(jnp.nan_to_num(v), -3, 3) for v in (x, y))
    v = jnp.stack([x, y, x * y])
    k = jnp.floor(2 * y).astype(np.int32)
    matrix = jnp.outer(v, knots[:4] + y)

    def network(weights):
        return jnp.tanh(v @ weights).sum() + weights[k % 3, 1]

    parts = [
        jnp.interp(x, knots, knots**2),
        jnp.searchsorted(knots, x),
        jnp.einsum("i,ij->j", v, matrix),
        knots[k],
        knots.at[k + 5].get(mode="fill", fill_value=7),
        v[k],
        lax.dynamic_slice(knots, [k], [2]),
        lax.dynamic_update_slice(v, x[None], [k]),
        jnp.pad(v[::-1], (1, 0)).cumsum(),
        jnp.concatenate(jnp.split(matrix, 2, 1)).T.reshape(3, 4)[1:, ::2].max(0),
        jnp.array([v.prod(), v.min(), (v > 0).all(), (v > 0).any()]),
        jax.grad(network)(matrix).sum(0),
        lax.fori_loop(0, 3, lambda n, z: z * y + n, x),
        lax.cond(x > y, jnp.exp, jnp.cos, x),
    ]
    return [number for part in parts for number in jnp.ravel(part)]


@pytest.fixture(scope="module", params=["generated,cpu", "generated,gpu"])
def kernels(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXCBM_KERNELS", request.param)
        return single_domain().kernels


@jax.jit(static_argnums=(0, 1))
def in_a_kernel_and_in_xla(kernels, function, values):
    """The cells lie in distant pairs, so that each row's sum is the function of just one pair."""
    place = jnp.arange(CELLS, dtype=values.dtype)[None]
    position = place + 5 * jnp.floor(place / 2)
    present = jnp.ones(CELLS, bool)
    cells = Searched(position, jnp.full(CELLS, 0.6, values.dtype), present, present)
    table, _ = kernels.search(kernels.empty_table(position, 4, (None,), jnp), cells, (None,), False)

    def outputs(x, y):
        return [jnp.asarray(output).astype(values.dtype) for output in function(x, y)]

    expected = jax.vmap(outputs)(values, values[np.arange(CELLS) ^ 1])
    stages = [lambda ends: (outputs(ends.own, ends.other), None)]
    work = PairSum(stages, lambda found, _: found, [operator.add] * len(expected), values.dtype)
    return jnp.stack(kernels.sum(work, values, table)[0]), jnp.stack(expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("function", [reals, slopes, wholes, arrays])
@given(seed=st.integers(0, 2**32 - 1))
def test_a_written_function_gives_what_jax_gives(kernels, function, dtype, seed):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random(CELLS) < 0.4, rng.choice(SPECIAL, CELLS), rng.normal(0, 2, CELLS))
    found, expected = in_a_kernel_and_in_xla(kernels, function, values.astype(dtype))
    # The two libraries differ by a few units in the last place, and sums of products cancel.
    tolerance = 200 * np.finfo(dtype).eps
    assert_allclose(found, expected, rtol=tolerance, atol=tolerance)
