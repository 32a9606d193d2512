import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcbm as cbm
from jaxcbm._core.functions.formula import Formula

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
        ("a) + (b", "brackets do not match"),
        ("a] + [b", "one expression"),
        ("1,5", "one expression"),
        ("# only a comment", "one expression"),
        ("+".join("a" * 490), "nested too deeply"),
        ("-" * 990 + "a", "nested too deeply"),
        ("(" * 400 + "a" + ")" * 400, "nested"),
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


def test_a_comment_ends_with_its_line():
    assert Formula("a  # production\r\n    + 10  # basal").given(None, a=2.0) == 12


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    "text",
    [
        "(n + 1) * 100000 * 100000",
        "-n * 2000000000 - 2000000000",
        "n * 7919 % 1000",
        "max(n * n * n, 5) > 2000000000",
        "(n * 1000 + 1 > n * 1000) + (n * n * n if n > 4 else n)",
        "abs(-n * n) / 3",
    ],
)
def test_whole_numbers_neither_wrap_round_nor_round_off(text, x64):
    numbers = [3, 20001, 250001]
    with jax.enable_x64(x64):
        values = np.asarray(Formula(text).given(None, n=np.array(numbers, np.int32)))
    assert_allclose(values, [eval(text, {"n": n}) for n in numbers], rtol=1e-14 if x64 else 3e-7)


def test_a_remainder_whose_digits_are_lost_is_no_number():
    with jax.enable_x64(False):
        assert np.isnan(Formula("n * n % 7").given(None, n=np.int32(250001)))


def test_a_count_stays_whole_and_stops_the_run_before_it_would_wrap_round():
    rule = cbm.Rule({"n": "n * 1000 + id"}, state={"n": 1}, max_step=1.0)
    model = cbm.Model(cbm.potentials.Cubic(), [rule])
    cells = cbm.Cells([[0.0], [3.0]])
    assert cbm.simulate(model, cells, 3.0, cbm.Euler(1.0)).final["n"].tolist() == [1e9, 1001001001]
    with pytest.raises(cbm.SimulationError, match="whole number beyond"):
        cbm.simulate(model, cells, 4.0, cbm.Euler(1.0))
