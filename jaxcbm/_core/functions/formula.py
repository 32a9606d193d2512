"""Formulas: functions that are written as text, so that scenario files and stored runs hold them.

The syntax is a small part of Python's. A formula is parsed, and its tree is evaluated here, node by
node. It is never executed, so a file can do nothing but compute with a cell's values.
"""

import ast
import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, PyTree

from ..arrays import is_float, squared_norm
from ..checks import LARGEST_COUNT, suggestion
from ..numerics import random
from ..numerics.hill import hill
from .cell import Cell
from .user_function import as_pytree
from .whole_numbers import WholeNumber, as_real, computed, is_whole

LONGEST = 1000  # characters
DEEPEST = 200  # operations within each other, which Python's stack must hold while JAX traces them
CONSTANTS = {"pi": math.pi, "true": True, "false": False}
FUNCTIONS: dict[str, Callable[..., ArrayLike]] = {
    "abs": jnp.abs,
    "clip": lambda x, low, high: jnp.minimum(jnp.maximum(x, low), high),
    "cos": jnp.cos,
    "dot": lambda a, b: (a * b).sum(),
    "exp": jnp.exp,
    "hill": hill,
    "log": jnp.log,
    "max": lambda *values: functools.reduce(jnp.maximum, values),
    "min": lambda *values: functools.reduce(jnp.minimum, values),
    "norm": lambda vector: norm(vector),
    "sin": jnp.sin,
    "sqrt": jnp.sqrt,
    "tanh": jnp.tanh,
}
KEEP_WHOLE = ("abs", "clip", "max", "min")  # these give whole numbers from whole numbers
RANDOM = ("happens", "uniform", "normal")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Mod: jnp.mod,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: jnp.logical_not,
    ast.And: jnp.logical_and,
    ast.Or: jnp.logical_or,
    ast.Lt: jnp.less,
    ast.LtE: jnp.less_equal,
    ast.Gt: jnp.greater,
    ast.GtE: jnp.greater_equal,
    ast.Eq: jnp.equal,
    ast.NotEq: jnp.not_equal,
}
_NODES = (
    *(ast.Constant, ast.Name, ast.Attribute, ast.Subscript, ast.Call, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.Div, ast.Pow),
    *_OPERATORS,
)


class Formula(eqx.Module):
    """Called with a cell, it reads that cell's values by their bare names."""

    text: str = eqx.field(static=True)

    def __check_init__(self) -> None:
        _parsed(self.text)

    def __call__(self, cell: Cell) -> Array:
        return self.given(cell)

    def given(self, cell: Cell | None, params: PyTree = None, **names: object) -> Array:
        """The value, with the entries of `params` and these further `names`."""
        return jnp.asarray(as_real(self._evaluated(cell, params, names)))

    @property
    def names(self) -> list[str]:
        """Of the values that it reads."""
        nodes = (node.id for node in ast.walk(_parsed(self.text)) if isinstance(node, ast.Name))
        return [name for name in dict.fromkeys(nodes) if name not in (*FUNCTIONS, *CONSTANTS)]

    @property
    def scales(self) -> bool:
        """Whether it holds a number that is not just an exponent."""
        nodes = list(ast.walk(_parsed(self.text)))
        powers = [n for n in nodes if isinstance(n, ast.BinOp) and isinstance(n.op, ast.Pow)]
        exponents = {node for power in powers for node in ast.walk(power.right)}
        return any(isinstance(node, ast.Constant) and node not in exponents for node in nodes)

    def _evaluated(
        self, cell: Cell | None, params: PyTree, names: Mapping[str, object]
    ) -> WholeNumber | ArrayLike:
        if params is not None and not isinstance(params, Mapping):
            raise TypeError(f"a formula takes its params by name, in a dict, got {params!r}")
        scope = _Scope(cell, names, params or {})
        try:
            return scope.number(_parsed(self.text))
        except RecursionError:
            raise ValueError(f"the formula {self.text[:40]!r}… is nested too deeply") from None
        except (AttributeError, IndexError, OverflowError, TypeError, ValueError) as error:
            raise ValueError(f"in the formula {self.text!r}: {error}") from error


class Assignments(eqx.Module):
    """A rule's function, as a formula for each new value. All of them read the old values."""

    formulas: tuple[tuple[str, Formula], ...] = eqx.field(static=True)

    def __init__(self, formulas: Mapping[str, object]) -> None:
        # Sorted, so that the order of a file's lines does not decide the random draws.
        self.formulas = tuple((name, Formula(str(formulas[name]))) for name in sorted(formulas))

    def __call__(self, cell: Cell, *further: PyTree) -> dict[str, Array]:
        """`further` holds the step's length, if there is a step, and then the parameters."""
        *step, params = further
        names = {"dt": step[0]} if step else {}
        values = {}
        for name, formula in self.formulas:
            value = formula._evaluated(cell, params, names)
            if isinstance(value, WholeNumber) and is_whole(cell._values.get(name)):
                value = value.to_store()
            values[name] = jnp.asarray(as_real(value))
        return values


def as_function(name: str, given: object) -> Callable[..., PyTree]:
    """A formula or a Python function, as a field of a module."""
    return Formula(given) if isinstance(given, str) else as_pytree(name, given)


def norm(vector: Array) -> Array:
    """The length, whose derivative stays finite at 0."""
    return jnp.sqrt(squared_norm(vector) + jnp.finfo(vector.dtype).tiny)


@functools.lru_cache(256)
def _parsed(text: str) -> ast.expr:
    if len(text) > LONGEST:
        raise ValueError(f"a formula may have {LONGEST} characters, got {len(text):,}")
    try:
        # Within brackets Python lets an expression span lines, each with a comment of its own.
        brackets = ast.parse(f"[{text}\n]", mode="eval").body
    except SyntaxError as error:
        cause = "its brackets do not match" if "parenthesis" in error.msg else error.msg
        raise ValueError(f"the formula {text!r} cannot be read: {cause}") from None
    except (RecursionError, MemoryError):
        raise ValueError(f"the formula {text[:40]!r}… is nested too deeply") from None
    if not isinstance(brackets, ast.List) or len(brackets.elts) != 1:
        raise ValueError(f"the formula {text!r} cannot be read: it must be one expression")
    (tree,) = brackets.elts
    if _depth(tree) > DEEPEST:
        raise ValueError(
            f"the formula {text[:40]!r}… is nested too deeply: it has more than {DEEPEST} "
            "operations within each other. Group a long sum with brackets"
        )
    for node in ast.walk(tree):
        if problem := _objection(node):
            raise ValueError(f"in the formula {text!r}: {problem}")
    return tree


def _depth(tree: ast.AST) -> int:
    depth = 0
    level = [tree]
    while level := [child for node in level for child in ast.iter_child_nodes(node)]:
        depth += 1
    return depth


def _objection(node: ast.AST) -> str | None:
    if isinstance(node, ast.BitXor):
        return "write a power as x**2"
    if isinstance(node, ast.MatMult):
        return "write a scalar product as dot(p, q)"
    if isinstance(node, ast.BitAnd | ast.BitOr | ast.Invert):
        return "join conditions with `and`, `or` and `not`"
    if not isinstance(node, _NODES):
        return f"{ast.unparse(node) or type(node).__name__} is not allowed"
    if isinstance(node, ast.Constant) and not isinstance(node.value, int | float | str):
        return f"{node.value!r} is not a number"
    if isinstance(node, ast.Call):
        name = ast.unparse(node.func)
        if name not in (known := [*FUNCTIONS, *RANDOM]):
            return f"unknown function {name!r}. {suggestion(name, known)}"
    return None


def _applied(operation: Callable[..., Any], *operands: Any) -> Any:
    if operands and all(isinstance(operand, WholeNumber) for operand in operands):
        return computed(operation, *operands)
    return operation(*map(as_real, operands))


class _Scope:
    """Evaluates the nodes of a formula. A quoted name stands for the number of that cell type."""

    def __init__(
        self, cell: Cell | None, names: Mapping[str, object], params: Mapping[str, object]
    ) -> None:
        self._cell = cell
        self._names = {**names} if cell is None else {"cell": cell, **names}
        self._params = params
        self._taken: Array | None = None  # whether the branch that is being evaluated counts

    def number(self, node: ast.expr) -> Any:
        value = self._value(node)
        if isinstance(value, Cell):
            raise TypeError(f"{ast.unparse(node)} is a cell. Name one of its values")
        return WholeNumber.of(value) if is_whole(value) else value

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(str(name)):
                return self._any_cell().type_index(name)
            case ast.Constant(int(whole)) if whole > LARGEST_COUNT:
                return float(whole)
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return self._guarded(self._named(name))
            case ast.Attribute(owner, name) | ast.Subscript(owner, ast.Constant(str(name))):
                cell = self._value(owner)
                if not isinstance(cell, Cell):
                    raise TypeError(f"{ast.unparse(owner)} is not a cell")
                return self._guarded(cell[name])
            case ast.Subscript(vector, ast.Constant(int(index))):
                components = self.number(vector)
                if isinstance(components, WholeNumber):
                    return WholeNumber(*(list(form)[index] for form in components))
                return list(components)[index]
            case ast.UnaryOp(ast.Not(), operand):
                return jnp.logical_not(as_real(self.number(operand)))
            case ast.UnaryOp(sign, operand):
                return _applied(_OPERATORS[type(sign)], self._operand(operand))
            case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))):
                return jnp.asarray(self._real(left) * 1.0) ** power  # defined below 0 too
            case ast.BinOp(left, ast.Pow(), right):
                return jnp.power(self._real(left) * 1.0, self._real(right) * 1.0)
            case ast.BinOp(left, ast.Div(), right):
                return jnp.divide(self._real(left), self._real(right))
            case ast.BinOp(left, sign, right):
                return _applied(_OPERATORS[type(sign)], self._operand(left), self._operand(right))
            case ast.BoolOp(sign, parts):
                values = [as_real(self.number(part)) for part in parts]
                return functools.reduce(_OPERATORS[type(sign)], values)
            case ast.Compare(first, signs, others):
                values = [self.number(part) for part in (first, *others)]
                tests = zip(signs, values, values[1:], strict=False)
                verdicts = (_applied(_OPERATORS[type(sign)], a, b) for sign, a, b in tests)
                return functools.reduce(jnp.logical_and, verdicts)
            case ast.IfExp(test, chosen, other):
                holds = jnp.asarray(as_real(self.number(test)), bool)
                branches = (self._branch(holds, chosen), self._branch(~holds, other))
                return _applied(functools.partial(jnp.where, holds), *branches)
            case ast.Call(ast.Name(name), arguments) if name in KEEP_WHOLE:
                return _applied(FUNCTIONS[name], *map(self._operand, arguments))
            case ast.Call(ast.Name(name), arguments):
                function = FUNCTIONS.get(name) or getattr(self, f"_{name}")
                return function(*map(self._real, arguments))
        raise ValueError(f"{ast.unparse(node)} is not allowed")

    def _branch(self, taken: Array, node: ast.expr) -> Any:
        outer = self._taken
        self._taken = taken if outer is None else outer & taken
        value = self.number(node)
        self._taken = outer
        return value

    def _guarded(self, value: Any) -> Any:
        """A branch that is not taken may be undefined, and its NaN must not reach a derivative."""
        if self._taken is None or not (isinstance(value, Array) and is_float(value)):
            return value
        return jnp.where(self._taken, value, jax.lax.stop_gradient(value))

    def _real(self, node: ast.expr) -> Any:
        return as_real(self._operand(node))

    def _operand(self, node: ast.expr) -> Any:
        """In arithmetic a condition counts as 1 or 0."""
        value = self.number(node)
        return jnp.where(value, 1.0, 0.0) if getattr(value, "dtype", None) == jnp.bool_ else value

    def _named(self, name: str) -> object:
        own = [] if self._cell is None else self._cell._names
        if name in self._params and (name in own or name in self._names):
            raise ValueError(f"the parameter {name!r} hides another value. Give it another name")
        if name in self._params or name in self._names:
            return {**self._params, **self._names}[name]
        if self._cell is not None and name in own:
            return self._cell[name]
        if name in CONSTANTS:
            return CONSTANTS[name]
        raise ValueError(
            f"unknown name {name!r}. {suggestion(name, [*self._params, *self._names, *own])}"
        )

    def _any_cell(self) -> Cell:
        for value in self._names.values():
            if isinstance(value, Cell):
                return value
        raise ValueError("it is not about a cell, so it cannot name a type")

    def _happens(self, rate: Array) -> Array:
        return self._any_cell().happens(jnp.asarray(rate * 1.0))

    def _uniform(self) -> Array:
        cell = self._any_cell()
        return random.further_uniform(cell.key, cell._next_draw(), cell.radius.dtype)

    def _normal(self) -> Array:
        cell = self._any_cell()
        key = jax.random.fold_in(cell.key, cell._next_draw())
        return jax.random.normal(key, (), jnp.float32).astype(cell.radius.dtype)
