import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxcbm._core.random import leg_of


@pytest.mark.parametrize("starts", [np.arange(2000) / 10, 1e9 + np.arange(2000) / 10], ids=min)
def test_each_leg_has_a_word_of_its_own(starts):
    assert len({int(leg_of(t, t + 0.1)) for t in starts}) == len(starts)


def test_a_start_at_zero_keeps_the_seed_and_both_precisions_agree():
    assert leg_of(np.float64(0), np.float64(1)) == leg_of(np.float64(-0.0), np.float64(0)) == 0
    assert_array_equal(leg_of(*np.float32([0.1, 0.3])), leg_of(*np.float64([0.1, 0.3])))
