"""The kernel that adds up a function of two cells along each row."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import arithmetic
from .launch import C_TYPES, Kernel, text
from .stages import in_stages
from .statements import Written, lane_type
from .writer import Writer, storable

Arrays = Sequence[Array]
RECORD_ALIGNMENT = 16  # bytes, which a GPU's thread loads at once


@dataclasses.dataclass(frozen=True, eq=False)
class Summand:
    """`function(shared, own, other, empty, side)` gives the outputs of one pair, as in `PairEnds`.

    The first three are lists: of any arrays, and of each cell's scalars. It closes over no array.
    """

    function: Callable[[Arrays, Arrays, Arrays, Array, Array], Arrays]
    dtype: np.dtype
    maxima: tuple[bool, ...]  # for each of the first outputs, whether a row takes its maximum
    totals: tuple[tuple[int, ...], ...] = ()  # the shapes of the rest, which add up over all pairs

    @property
    def width(self) -> int:
        """How many numbers a row has."""
        return len(self.maxima) + sum(map(math.prod, self.totals))


def real_type(values: Arrays) -> np.dtype:
    return np.result_type(np.float32, *(a.dtype for a in values if a.dtype.kind == "f"))


def sum_kernel(summand: Summand, shared: Arrays, values: Arrays, rows: Kernel) -> Kernel:
    """Completes the kernel `rows`, which finds the pairs of each row of the table.

    Its result `sums` has a row for each number of the outputs, and a column for each cell.
    """
    writer = Writer()
    updates = _updates(writer, summand, shared, values)
    sums = [f"sum{k}" for k in range(len(updates))]
    statements = writer.text.needed(updates)
    forms = {statement.form for statement in statements.values()}
    lines = in_stages(statements, dict(zip(sums, updates, strict=True)))
    operands, macros = writer.shared_operands(lines)
    read = {
        f"value{k}": storable(array)
        for k, array in enumerate(values)
        if {f"own.value{k}", f"other.value{k}"} & forms
    }
    cell, columns, cell_bytes = _cell(read)
    definitions = [
        *macros,
        *cell,
        f"typedef {lane_type(summand.dtype)} Sum;",
        f"struct Sums {{ Sum {', '.join(sums)}; }};",
        f"#define EVERY_SUM(act) {' '.join(f'act({k}, {name})' for k, name in enumerate(sums))}",
        *lines,
    ]
    size = rows.sizes["rows"]
    real = summand.dtype.kind == "f"
    results = {"sums": jax.ShapeDtypeStruct((len(sums), size), summand.dtype)}
    if rows.constants["WALKS"]:
        results["cells"] = jax.ShapeDtypeStruct((size * cell_bytes // 4,), np.int32)
    constants = {
        "REAL_BYTES": real_type(values).itemsize,
        "CELL_BYTES": cell_bytes,
        "SPOILT": f'({C_TYPES[summand.dtype.name]})__builtin_nan("")' if real else 0,
    }
    return Kernel(
        {**rows.constants, **constants},  # type: ignore[dict-item]
        [text("lanes.h"), *rows.text, *definitions, text("sum.h")],
        rows.phases,
        rows.sizes,
        {**rows.operands, **operands, **columns},
        results,
    )


def _updates(writer: Writer, summand: Summand, shared: Arrays, values: Arrays) -> list[int]:
    """For each of a row's numbers, the statement that gives it with one more pair added."""
    statements = writer.text

    def field(end: str, k: int) -> Written:
        stored = statements.each(storable(values[k]).dtype, f"{end}.value{k}")
        return arithmetic.convert(statements, stored, values[k].dtype)

    scalars = [jax.ShapeDtypeStruct((), array.dtype) for array in values]
    real = real_type(values)
    flag, side = (jax.ShapeDtypeStruct((), dtype) for dtype in (bool, real))
    program = jax.make_jaxpr(summand.function)(shared, scalars, scalars, flag, side)
    cells = [field(end, k) for end in ("own", "other") for k in range(len(values))]
    apart = arithmetic.convert(statements, statements.each(np.int32, "other.slot - own.slot"), real)
    signs = (statements.constant(sign, real) for sign in (-1, 1))
    ends = [
        statements.each(bool, "empty"),
        statements.chosen(statements.compared(apart, "<", 0), *signs),
    ]
    outputs = writer.evaluate(program, [*shared, *cells, *ends])

    updates: list[int] = []
    for place, output in enumerate(outputs):
        numbers = arithmetic.convert(statements, writer.written(output), summand.dtype)
        is_maximum = place < len(summand.maxima) and summand.maxima[place]
        combine = arithmetic.RULES["max" if is_maximum else "add"]
        for number in numbers.numbers.ravel():
            so_far = statements.each(summand.dtype, f"sums.sum{len(updates)}")
            updates.append(int(combine(statements, so_far, numbers.moved(number)).numbers))
    return updates


def _cell(read: Mapping[str, Array]) -> tuple[list[str], dict[str, Array], int]:
    """The text of `Cell` and `read_cell`, the operands that it reads, and the bytes of one lane."""
    # With the widest fields first, the compiler leaves no gaps between them.
    names = sorted(read, key=lambda name: -read[name].dtype.itemsize)
    columns: dict[str, list[Array]] = {}
    fields = []
    loads = []
    for name in names:
        kind = lane_type(read[name].dtype)
        earlier = columns.setdefault(f"cells_{kind}", [])
        fields.append(f"{kind} {name};")
        loads.append(f"gathered<{kind}>(a.cells_{kind} + {len(earlier)}ll * a.rows, slots)")
        earlier.append(read[name])
    alignment = f"WALKS ? {RECORD_ALIGNMENT} : alignof(f64)"
    lines = [
        f"struct alignas({alignment}) Cell {{ {' '.join(fields)} i32 slot; }};",
        "template <class Slots> INLINE Cell read_cell(const Arguments& a, Slots slots) {",
        f"  return {{{', '.join([*loads, 'in_lanes(slots)'])}}};",
        "}",
    ]
    size = 4 + sum(array.dtype.itemsize for array in read.values())
    stacked = {name: jnp.stack(arrays) for name, arrays in columns.items()}
    return lines, stacked, RECORD_ALIGNMENT * math.ceil(size / RECORD_ALIGNMENT)
