import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxcbm._core.devices.kernels import kept_unless
from jaxcbm._core.numerics.ordered_sum import sum_by_index
from jaxcbm._kernels.xla.kernels import XlaKernels

summed = jax.jit(sum_by_index, static_argnums=2)


@pytest.mark.parametrize("lockstep", [False, True])
def test_each_member_of_nested_vmaps_takes_its_own_turns_and_branches(lockstep):
    kernels = XlaKernels(lockstep=lockstep)

    def run(n):
        def going(k):
            return k < n

        odd = n % 2 == 1
        return (
            kernels.repeat(going, lambda k: k + 1, 0, 4),
            kernels.until_all_end(going, lambda k, own: kept_unless(own, k + 1, k), 0),
            kernels.branch(odd, lambda k: -k, n),
            kernels.branch(odd, lambda k: -k, n, large=True),
        )

    n = np.array([[0, 2, 8], [1, 4, 7]])
    signed = np.where(n % 2, -n, n)
    assert_array_equal(jax.vmap(jax.vmap(run))(n), [n, n, signed, signed])
    assert_array_equal(run(jnp.array(5)), [5, 5, -5, -5])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(seed=st.integers(0, 2**32 - 1), used=st.sampled_from([1, 7, 64]))
def test_ordered_sums_are_accurate_and_the_same_in_any_order(dtype, seed, used):
    rng = np.random.default_rng(seed)
    index = rng.integers(0, used, 5000)
    # The sums differ by forty orders of magnitude, and some terms are zero.
    terms = (rng.normal(size=5000) * 10.0 ** rng.uniform(-20, 20, 64)[index]).astype(dtype)
    terms[::9] = 0
    found = summed(terms, index, 64)
    exact, sizes = (
        np.array([math.fsum(values[index == k]) for k in range(64)])
        for values in (terms, np.abs(terms))
    )
    assert (np.abs(found - exact) <= 2 * np.finfo(dtype).eps * sizes).all()
    order = rng.permutation(5000)
    assert_array_equal(summed(terms[order], index[order], 64), found)


def test_an_ordered_sum_does_not_overflow_shows_nan_and_has_a_derivative():
    for n in (2**16 - 1, 2**16, 2**20):
        assert_allclose(summed(np.full(n, 0.3, np.float32), np.zeros(n, int), 1), 0.3 * n, 1e-6)
    index = np.array([0, 0, 1, 2, 2])
    found = summed(np.array([1, np.nan, np.inf, 1, 2]), index, 4)
    assert not np.isfinite(found[:2]).any() and found[2:].tolist() == [3, 0]
    slopes = jax.grad(lambda terms: summed(terms, index, 4) @ np.array([1.0, 2, 3, 4]))
    assert_array_equal(slopes(np.array([0.0, 1, 0, 5, 2])), [1, 1, 2, 3, 3])
