import numpy as np
import pytest
from jax.extend.random import threefry2x32_p
from numpy.testing import assert_array_equal

from jaxcbm._core.numerics.random import leg_of, threefry


@pytest.mark.parametrize("starts", [np.arange(2000) / 10, 1e9 + np.arange(2000) / 10], ids=min)
def test_each_leg_has_a_word_of_its_own(starts):
    assert len({int(leg_of(t, t + 0.1)) for t in starts}) == len(starts)


def test_a_start_at_zero_keeps_the_seed_and_both_precisions_agree():
    assert leg_of(np.float64(0), np.float64(1)) == leg_of(np.float64(-0.0), np.float64(0)) == 0
    assert_array_equal(leg_of(*np.float32([0.1, 0.3])), leg_of(*np.float64([0.1, 0.3])))


def test_the_generator_gives_the_words_of_jaxs_own():
    words = np.random.default_rng(0).integers(0, 2**32, (4, 1000), np.uint32)
    assert_array_equal(threefry(*words), threefry2x32_p.bind(*words))
