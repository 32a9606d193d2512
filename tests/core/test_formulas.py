import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxcbm._core.formula import Formula

TEXTS = st.recursive(
    st.sampled_from(["a", "b", "2", "0.5"]),
    lambda parts: st.builds(
        str.format,
        st.sampled_from(
            [
                "({} + {})",
                "{} - {}",
                "{} * -{}",
                "max({}, {})",
                "abs({}) ** 2 / (1 + abs({}))",
                "({} if a < b <= 3 or not b > 0 else {})",
            ]
        ),
        parts,
        parts,
    ),
    max_leaves=6,
)


@given(text=TEXTS, a=st.integers(-4, 4), b=st.integers(-4, 4))
def test_a_formula_means_what_it_does_in_python(text, a, b):
    names = {"a": a / 2, "b": b / 2}
    assert_allclose(Formula(text).given(None, **names), eval(text, names), atol=1e-12)


def test_the_hill_curve_neither_overflows_nor_fails_at_zero():
    values = Formula("hill(s, 2, 400)").given(None, s=np.array([-1.0, 0, 2, 1e9]))
    assert_allclose(values, [0, 0, 0.5, 1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a ^ 2", r"x\*\*2"),
        ("a & b", "`and`"),
        ("a +", "cannot be read"),
        ("expo(a)", "Did you mean 'exp'"),
        ("open('file')", "unknown function"),
        ("[a for a in b]", "not allowed"),
        ("a.real", "not a cell"),
        ("None", "not a number"),
        ("1+" * 600 + "1", "1000 characters"),
    ],
)
def test_anything_else_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        Formula(text).given(None, a=1.0, b=2.0)


def test_a_branch_that_is_not_taken_leaves_the_derivative_alone():
    formula = Formula("6000000000 * log(k * a) if a > 0 else k")
    slope = jax.grad(
        lambda k: jax.vmap(lambda a: formula.given(None, k=k, a=a))(np.arange(3.0)).sum()
    )
    assert_allclose(slope(2.0), 6e9 + 1, rtol=1e-14)
