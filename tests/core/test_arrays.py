import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxcbm._core.arrays import compact


@pytest.mark.parametrize(("n", "size"), [(100, 20), (2048, 64), (2048, 1024), (2050, 64)])
@given(seed=st.integers(0, 10**6), share=st.sampled_from([0, 0.001, 0.02, 0.5, 1]))
def test_compaction_lists_the_first_set_entries(n, size, seed, share):
    mask = np.random.default_rng(seed).random(n) < share
    listed, first = np.asarray(jax.jit(compact, static_argnums=1)(mask, size)), mask.nonzero()[0]
    assert_array_equal(listed[: len(first)], first[:size])
    assert (listed[len(first) :] >= n).all() and len(set(listed)) == size
