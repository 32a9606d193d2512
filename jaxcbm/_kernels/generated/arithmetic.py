"""JAX's elementwise primitives as C++, with XLA's results for NaN, overflow and division by zero.

The derivative of each is made of these again.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from .statements import Statements, Unwritable, Written, lane_type

Rule = Callable[..., Written]  # of the statements, the operands, and the primitive's parameters

LIBRARY = (
    *("acos", "asin", "atan", "atan2", "cbrt", "ceil", "cos", "cosh", "erf", "erfc", "exp", "exp2"),
    *("expm1", "floor", "log", "log1p", "log2", "sin", "sinh", "sqrt", "tan", "tanh"),
    *("acosh", "asinh", "atanh"),
)
FORMS = {
    "add": "{0} + {1}",
    "add_any": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "neg": "-{0}",
    "square": "{0} * {0}",
    "one_minus_square": "(1 + {0}) * (1 - {0})",
    "fmuladd": "{0} * {1} + {2}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
}
UNCHANGING = ("copy", "reshard", "stop_gradient")  # they leave a value as it is
COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}


def _form(form: str, text: Statements, *operands: Written, **params: Any) -> Written:
    dtype = params.get("out_dtype") or operands[0].dtype
    return text.each(dtype, form, *(convert(text, x, dtype) for x in operands))


def _library(name: str, text: Statements, *operands: Written, **_: Any) -> Written:
    dtype = operands[0].dtype
    function = name + "f" * (dtype == np.float32)
    places = ", ".join(f"{{{k}}}" for k in range(len(operands)))
    return text.each(dtype, f"EACH({function}, {places})", *operands)


def _comparison(sign: str, text: Statements, left: Written, right: Written) -> Written:
    if left.dtype == bool:  # true is -1 in a vector, and 1 in a single lane
        left, right = (convert(text, x, np.int32) for x in (left, right))
    return text.compared(left, sign, right)


def _in_total_order(sign: str, text: Statements, left: Written, right: Written) -> Written:
    """As a sort or a search of a table compares: -0 comes before 0, and NaN after all numbers."""

    def rank(x: Written) -> Written:
        if x.dtype.kind != "f":
            return x
        # The bits of a negative real count upwards as it falls, so all but its sign are flipped.
        bits = _bitcast(text, x, np.dtype(f"i{x.dtype.itemsize}"))
        others = text.constant(np.iinfo(bits.dtype).max, bits.dtype)
        flipped = text.each(bits.dtype, "{0} ^ {1}", bits, others)
        return text.chosen(text.compared(bits, "<", 0), flipped, bits)

    return _comparison(sign, text, rank(left), rank(right))


def convert(text: Statements, x: Written, new_dtype: Any, **_: Any) -> Written:
    lane_type(new_dtype)
    dtype = np.dtype(new_dtype)
    if dtype == x.dtype:
        return x
    if dtype.kind == "b":
        return text.compared(x, "!=", 0)
    if x.dtype == bool:
        return text.chosen(x, text.constant(1, dtype), text.constant(0, dtype))
    if x.dtype.kind != "f" or dtype.kind == "f":
        return text.each(dtype, "converted<{type}>({0})", x)
    # A real that no whole number can hold saturates, and NaN becomes 0.
    limits = np.iinfo(dtype)
    low = text.compared(x, "<=", float(limits.min))
    high = text.compared(x, ">=", float(limits.max))
    unfit = text.each(bool, "{0} | {1} | {2}", low, high, text.compared(x, "!=", x))
    fitting = text.chosen(unfit, text.constant(0, x.dtype), x)
    whole = text.each(dtype, "converted<{type}>({0})", fitting)
    whole = text.chosen(low, text.constant(limits.min, dtype), whole)
    return text.chosen(high, text.constant(limits.max, dtype), whole)


def _bitcast(text: Statements, x: Written, new_dtype: np.dtype) -> Written:
    if new_dtype.itemsize != x.dtype.itemsize:
        raise Unwritable("reads a number's bits as numbers of another width")
    return text.each(new_dtype, "reinterpreted<{type}>({0})", x)


def extreme(sign: str, text: Statements, left: Written, right: Written) -> Written:
    """The larger for ">", and the smaller for "<". NaN wins."""
    if left.dtype.kind in "iu":
        return text.each(left.dtype, f"{{0}} {sign} {{1}} ? {{0}} : {{1}}", left, right)
    wins = _comparison(sign, text, left, right)
    if left.dtype.kind == "f":
        wins = text.each(bool, "{0} | {1}", wins, text.compared(left, "!=", left))
    return text.chosen(wins, left, right)


def clamp(text: Statements, low: Written, x: Written, high: Written) -> Written:
    return extreme("<", text, extreme(">", text, x, low), high)


def _divide(text: Statements, left: Written, right: Written) -> Written:
    if left.dtype.kind == "f":
        return text.each(left.dtype, "{0} / {1}", left, right)
    # A processor stops the program at a whole number over 0, and at the lowest one over -1.
    by_zero = text.compared(right, "==", 0)
    all_bits = text.each(left.dtype, "~{0}", text.constant(0, left.dtype))
    trapping = by_zero
    if left.dtype.kind == "i":
        lowest = text.compared(left, "==", np.iinfo(left.dtype).min)
        by_minus_one = text.compared(right, "==", all_bits)
        trapping = text.each(bool, "{0} | ({1} & {2})", by_zero, lowest, by_minus_one)
    safe = text.chosen(trapping, text.constant(1, left.dtype), right)
    return text.chosen(by_zero, all_bits, text.each(left.dtype, "{0} / {1}", left, safe))


def _remainder(text: Statements, left: Written, right: Written) -> Written:
    if left.dtype.kind == "f":
        return _library("fmod", text, left, right)
    return text.each(left.dtype, "{0} - {1} * {2}", left, _divide(text, left, right), right)


def _reciprocal(text: Statements, x: Written) -> Written:
    return _divide(text, text.constant(1, x.dtype), x)


def _integer_power(text: Statements, x: Written, y: int) -> Written:
    if y < 0:
        return _reciprocal(text, _integer_power(text, x, -y))
    if y == 0:
        return text.constant(np.ones(x.numbers.shape), x.dtype)
    if y == 1:
        return x
    half = _integer_power(text, x, y // 2)
    square = text.each(x.dtype, "{0} * {0}", half)
    return text.each(x.dtype, "{0} * {1}", square, x) if y % 2 else square


def _power(text: Statements, x: Written, y: Written) -> Written:
    return _library("pow", text, x, convert(text, y, x.dtype))


def _polynomial(text: Statements, x: Written, *coefficients: Written, **_: Any) -> Written:
    """By Horner's rule. The constant term comes first."""
    total = x.moved(np.broadcast_arrays(coefficients[-1].numbers, x.numbers)[0])
    for coefficient in reversed(coefficients[:-1]):
        total = _form(FORMS["fmuladd"], text, total, x, coefficient)
    return total


def _logistic(text: Statements, x: Written, **_: Any) -> Written:
    decay = _library("exp", text, text.each(x.dtype, "-{0}", x))
    return _reciprocal(text, text.each(x.dtype, "{0} + {1}", text.constant(1, x.dtype), decay))


def _absolute(text: Statements, x: Written) -> Written:
    if x.dtype.kind == "f":
        return _library("fabs", text, x)
    return text.chosen(text.compared(x, "<", 0), text.each(x.dtype, "-{0}", x), x)


def _sign(text: Statements, x: Written) -> Written:
    one = text.constant(1, x.dtype)
    otherwise = text.chosen(text.compared(x, "<", 0), text.each(x.dtype, "-{0}", one), x)
    return text.chosen(text.compared(x, ">", 0), one, otherwise)


def _round(text: Statements, x: Written, rounding_method: lax.RoundingMethod) -> Written:
    to_even = rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN
    return _library("rint" if to_even else "round", text, x)


def _shift(sign: str, kind: str, text: Statements, x: Written, by: Written) -> Written:
    """Of x as a signed ("i") or unsigned ("u") number. C++ leaves a shift by all bits undefined."""
    bits = 8 * x.dtype.itemsize
    as_kind, unsigned = (np.dtype(f"{letter}{x.dtype.itemsize}") for letter in (kind, "u"))
    by = _bitcast(text, by, unsigned)
    within = _bitcast(text, extreme("<", text, by, text.constant(bits - 1, unsigned)), as_kind)
    shifted = text.each(as_kind, f"{{0}} {sign} {{1}}", _bitcast(text, x, as_kind), within)
    if kind == "u":
        shifted = text.chosen(text.compared(by, "<", bits), shifted, text.constant(0, as_kind))
    return _bitcast(text, shifted, x.dtype)


def select(text: Statements, which: Written, *cases: Written) -> Written:
    if which.dtype == bool:
        return text.chosen(which, cases[-1], cases[0])
    result = cases[0]
    for k, case in enumerate(cases[1:], 1):
        result = text.chosen(text.compared(which, ">=", k), case, result)
    return result


RULES: dict[str, Rule] = {
    **{name: functools.partial(_form, form) for name, form in FORMS.items()},
    **{name: functools.partial(_library, name) for name in LIBRARY},
    **{name: functools.partial(_comparison, sign) for name, sign in COMPARISONS.items()},
    **{f"{n}_to": functools.partial(_in_total_order, COMPARISONS[n]) for n in ("lt", "le", "eq")},
    **dict.fromkeys(UNCHANGING, lambda text, x, **_: x),
    "abs": _absolute,
    "bitcast_convert_type": _bitcast,
    "clamp": clamp,
    "convert_element_type": convert,
    "div": _divide,
    "integer_pow": _integer_power,
    "is_finite": lambda text, x: text.compared(_absolute(text, x), "<", np.inf),
    "logistic": _logistic,
    "max": functools.partial(extreme, ">"),
    "min": functools.partial(extreme, "<"),
    "not": lambda text, x: text.each(x.dtype, "truth(!{0})" if x.dtype == bool else "~{0}", x),
    "polynomial": _polynomial,
    "pow": _power,
    "rem": _remainder,
    "round": _round,
    "rsqrt": lambda text, x, **_: _reciprocal(text, _library("sqrt", text, x)),
    "select_n": select,
    "shift_left": functools.partial(_shift, "<<", "u"),
    "shift_right_arithmetic": functools.partial(_shift, ">>", "i"),
    "shift_right_logical": functools.partial(_shift, ">>", "u"),
    "sign": _sign,
}
