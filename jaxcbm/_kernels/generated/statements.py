"""Straight-line C++ on the lanes of text/lanes.h, built up one operation at a time.

An array is written out element by element. It is held as a NumPy array of the numbers of the
statements that give its elements, so NumPy does all reshaping and slicing, at no cost in the text.
Only fixed forms, numbers and names of our own get into the text: nothing that a user has named.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Int

from .launch import C_TYPES

# A longer function takes seconds to compile, and is mostly products of matrices, which XLA has
# good kernels for.
MOST_STATEMENTS = 4000
LANE_TYPES = {
    "bool": "flag",
    "float32": "f32",
    "float64": "f64",
    "int32": "i32",
    "int64": "i64",
    "uint32": "u32",
    "uint64": "u64",
}


class Unwritable(Exception):
    """A function cannot be written as a kernel. The message continues "The function ..."."""


class Written(NamedTuple):
    """An array in the text."""

    numbers: Int[np.ndarray, "*shape"]  # of the statement for each element
    dtype: np.dtype

    def moved(self, numbers: ArrayLike) -> "Written":
        return Written(np.asarray(numbers), self.dtype)


class Statement(NamedTuple):
    type: str
    form: str  # with {0}, {1}, ... for the operands, and {type} for its own type
    operands: tuple[int, ...]

    def line(self, number: int) -> str:
        value = self.form.format(*map(name_of, self.operands), type=self.type)
        return f"const {self.type} {name_of(number)} = {value};"


def lane_type(dtype: DTypeLike) -> str:
    name = getattr(dtype, "name", None) or np.dtype(dtype).name
    if name not in LANE_TYPES:
        raise Unwritable(f"computes in {name}")
    return LANE_TYPES[name]


def require_size(elements: int) -> None:
    if elements > MOST_STATEMENTS:
        raise Unwritable(f"takes more than {MOST_STATEMENTS} operations for each pair of cells")


class Statements:
    def __init__(self) -> None:
        self._numbers: dict[Statement, int] = {}  # so a repeated statement is written once

    def each(self, dtype: DTypeLike, form: str, *operands: Written) -> Written:
        """The form, for each element of the operands. They are broadcast as in NumPy."""
        kind = lane_type(dtype)
        together = np.broadcast_arrays(*(operand.numbers for operand in operands))
        numbers = np.empty(together[0].shape if operands else (), int)
        # Many statements turn out to be unused, so more may be made than may be written.
        require_size((len(self._numbers) + numbers.size) // 4)
        for index in np.ndindex(numbers.shape):
            statement = Statement(kind, form, tuple(int(a[index]) for a in together))
            numbers[index] = self._numbers.setdefault(statement, len(self._numbers))
        return Written(numbers, np.dtype(dtype))

    def from_forms(self, dtype: DTypeLike, forms: Iterable[str], shape: tuple[int, ...]) -> Written:
        numbers = [self.each(dtype, form).numbers for form in forms]
        return Written(np.array(numbers, int).reshape(shape), np.dtype(dtype))

    def constant(self, value: ArrayLike, dtype: DTypeLike) -> Written:
        values = np.asarray(value, dtype)
        require_size(values.size)
        lane_type(values.dtype)
        return self.from_forms(dtype, map(_literal, values.ravel()), values.shape)

    def chosen(self, condition: Written, yes: Written, no: Written) -> Written:
        return self.each(yes.dtype, "chosen({0}, {1}, {2})", condition, yes, no)

    def compared(self, left: Written, sign: str, right: Written | ArrayLike) -> Written:
        if not isinstance(right, Written):
            right = self.constant(right, left.dtype)
        return self.each(bool, f"truth({{0}} {sign} {{1}})", left, right)

    def needed(self, results: Iterable[int]) -> dict[int, Statement]:
        """The statements that these results need, in order and by their numbers."""
        needed = set(results)
        for statement, number in reversed(self._numbers.items()):
            if number in needed:
                needed.update(statement.operands)
        require_size(len(needed))
        return {n: statement for statement, n in self._numbers.items() if n in needed}


def name_of(number: int) -> str:
    return f"v{number}"


def _literal(value: np.generic) -> str:
    """By its bits, which is exact, and serves for infinities and NaN too."""
    if value.dtype == bool:
        return f"truth(in_all_lanes<i32>({int(value)}) != 0)"
    unsigned = np.dtype(f"uint{8 * value.dtype.itemsize}")
    bits = f"({C_TYPES[unsigned.name]}){int(value.view(unsigned)):#x}ull"
    return f"in_all_lanes<{{type}}>(reinterpreted<{C_TYPES[value.dtype.name]}>({bits}))"
