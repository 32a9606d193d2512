"""The force laws among which a fit chooses: a named law's parameters, or a free curve.

A fit only sees a law as a table of forces, so one compiled kernel serves them all.
"""

import abc
import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._core.arrays import replace
from .._core.checks import require, require_choice
from .._core.population.by_type import ByPair, is_keyed
from .._mechanics.potential import Potential
from .._mechanics.summed import Sum
from .._mechanics.user_laws import Tabulated
from .movie import Movie, nearest_distances

Values: TypeAlias = Float[np.ndarray, " parameters"]
Matrix: TypeAlias = Float[np.ndarray, "parameters parameters"]
Distances: TypeAlias = Float[np.ndarray, " distances"]
Forces: TypeAlias = Float[np.ndarray, "curves distances"]
Pair: TypeAlias = tuple[str, str]

STRENGTHS = ("mu", "m", "mu_a", "mu_r", "c_a", "c_r")  # the force is in proportion to these
WEAK = 0.03  # a fit starts from a force that moves a cell by so many diameters in a frame
STRONG = 30  # a start that the user gives is capped at so many times that force
SECANT = 0.02  # the step of a finite difference, as a share of the parameter's size
RARE = 0.005  # the share of cells that have a neighbour closer than where a curve begins
MEET = 1.3  # diameters within which two cells count as having met
MOST_CURVES = 10
KNOTS = 12  # pieces of a free curve
DECAY = 4.0  # e-folds by which a free curve is expected to decay over its range
WRITTEN = 4  # points per piece in the `Tabulated` law that a free curve becomes


class ForceCurve(NamedTuple):
    """A fitted force between two cells of diameter 1.

    Attributes:
        types: the pair of cell types, or None for all cells.
        r: distances, in diameters, from the closest pairs that are common to the cutoff.
        force: g at each, in diameters per time. It is negative where cells repel.
        low, high: the ends of the 95% interval at each.
    """

    types: tuple[str, str] | None
    r: Float[np.ndarray, " points"]
    force: Float[np.ndarray, " points"]
    low: Float[np.ndarray, " points"]
    high: Float[np.ndarray, " points"]


class Family(abc.ABC):
    """The parameters are those of one curve after the other.

    Attributes:
        pairs: the pair of types of each curve, or None if one curve serves all.
        met: for each curve, whether such cells ever come close.
        size_power: as for `Potential`.
    """

    names: tuple[str, ...]  # within one curve
    start: Values
    size_power = 2

    def __init__(self, movie: Movie, by_type: bool) -> None:
        self.pair_force: Family = self  # without any push between sisters
        types = movie.type_names
        self.pairs: list[Pair] | None = None
        self.curve_of = np.zeros((len(types), len(types)), int)
        nearest = np.concatenate(nearest_distances(movie.positions, movie.radii))
        self.closest = float(np.quantile(nearest, RARE))
        if by_type:
            if len(types) < 2:
                raise ValueError("a fit by type needs tracks of two or more types")
            self.pairs = list(itertools.combinations_with_replacement(types, 2))
            if len(self.pairs) > MOST_CURVES:
                raise ValueError(
                    f"{len(types)} types make {len(self.pairs)} pairs, and a fit takes up to "
                    f"{MOST_CURVES}. Join some types"
                )
            for k, (a, b) in enumerate(self.pairs):
                self.curve_of[types.index(a), types.index(b)] = k
            self.curve_of = np.maximum(self.curve_of, self.curve_of.T)
        self.met = _meetings(movie, self.curve_of) > 0 if by_type else np.ones(1, bool)

    @property
    def curves(self) -> int:
        return len(self.pairs or [None])

    @property
    def labels(self) -> list[str]:
        """A name for each parameter."""
        if self.pairs is None:
            return list(self.names)
        return [f"{name}[{a}, {b}]" for a, b in self.pairs for name in self.names]

    @abc.abstractmethod
    def forces(self, values: Values, r: Distances) -> Forces: ...

    @abc.abstractmethod
    def cutoff(self, values: Values) -> float: ...

    @abc.abstractmethod
    def sizes(self, values: Values) -> Values:
        """The typical scale of each parameter, for finite differences and limits on steps."""

    @abc.abstractmethod
    def stepped(self, values: Values, step: Values) -> Values:
        """The values after the step, shortened if it is too long or makes the law invalid."""

    @abc.abstractmethod
    def potential(self, values: Values) -> Potential: ...

    def penalties(self) -> list[Matrix]:
        """Quadratic forms of which the fit adds some multiple to its sum of squares."""
        return []

    def lowest(self) -> Values:
        return np.full(len(self.start), -np.inf)

    def may_vanish(self, values: Values) -> Bool[np.ndarray, " parameters"]:
        """Which parameters may end at 0 in the next step, and cannot go below."""
        return np.zeros(len(values), bool)


def _meetings(movie: Movie, curve_of: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree

    counts = np.zeros(curve_of.max() + 1)
    for frame, x in enumerate(movie.positions):
        seen = movie.seen(frame)
        reach = MEET * max(movie.diameter, movie.spacing[frame])
        a, b = movie.kind[seen][KDTree(x[seen]).query_pairs(reach, output_type="ndarray").T]
        counts += np.bincount(curve_of[a, b], minlength=len(counts))
    return counts


class Named(Family):
    def __init__(
        self,
        movie: Movie,
        by_type: bool,
        law: Potential,
        starts: Mapping[str, float | None],
    ) -> None:
        """Parameters without a start begin at the law's value, or if they are strengths, weak."""
        super().__init__(movie, by_type)
        self.law = law
        self.size_power = law.size_power
        known = numbers_of(law)
        for name in starts:
            require_choice(f"parameter of {type(law).__name__}", name, known)
        self.names = tuple(starts)
        self._is_strength = np.tile([name in STRENGTHS for name in self.names], self.curves)
        r = np.linspace(0.7, float(law.cutoff), 50)
        speed = np.abs(_forces_of(law, r)).max() * movie.diameter ** (law.size_power - 2)
        weak = WEAK / max(speed * movie.interval, 1e-300)
        # A strength that is too high leaves the cells at rest by the next frame, whatever its
        # value, so the fit comes from below.
        default = {n: known[n] * (weak if n in STRENGTHS else 1) for n in self.names}
        self._weak = np.tile([default[name] for name in self.names], self.curves)
        given = [default[name] if start is None else start for name, start in starts.items()]
        for name, start in zip(self.names, given, strict=True):
            require(f"the start of {name}", start, above=0)
        self.start = np.tile(np.array(given, float), self.curves)
        self.start = np.minimum(
            self.start, np.where(self._is_strength, STRONG * self._weak, np.inf)
        )
        self.potential(self.start)

    def _laws(self, values: Values) -> list[Potential]:
        rows = values.reshape(self.curves, -1).tolist()
        return [replace(self.law, **dict(zip(self.names, row, strict=True))) for row in rows]

    def forces(self, values: Values, r: Distances) -> Forces:
        return np.array([_forces_of(law, r) for law in self._laws(values)])

    def cutoff(self, values: Values) -> float:
        return max(float(law.cutoff) for law in self._laws(values))

    def sizes(self, values: Values) -> Values:
        # A force is far more sensitive to a length than to a strength.
        return np.where(self._is_strength, np.maximum(values, self._weak), values / 4)

    def lowest(self) -> Values:
        return np.zeros(len(self.start))

    def may_vanish(self, values: Values) -> Bool[np.ndarray, " parameters"]:
        return self._is_strength & (values <= self._weak)

    def fits_a_jump(self, values: Values) -> bool:
        """Whether a parameter moves a cutoff at which the force jumps."""
        cutoff = self.cutoff(values)
        forces = np.abs(self.forces(values, np.linspace(0.7, 0.999, 30) * cutoff))
        return self.cutoff(1.01 * values) != cutoff and forces[:, -1].max() > 0.05 * forces.max()

    def stepped(self, values: Values, step: Values) -> Values:
        fall = np.where(values <= self._weak, values, 0.75 * values)
        step = np.where(self._is_strength, np.maximum(step, -fall), step)
        longest = np.where(self._is_strength, 4 * self.sizes(values), values / 8)
        step = step / max((np.abs(step) / longest).max(), 1)
        for _ in range(20):
            try:
                for law in self._laws(values + step):
                    _checked(law)
            except ValueError:  # such as a rest length beyond the cutoff
                step = step / 2
            else:
                return values + step
        return values

    def potential(self, values: Values) -> Potential:
        if self.pairs is None:
            return _checked(self._laws(values)[0])
        columns = values.reshape(self.curves, -1).T.tolist()
        keyed = [ByPair(dict(zip(self.pairs, column, strict=True))) for column in columns]
        return replace(self.law, **dict(zip(self.names, keyed, strict=True)))


def numbers_of(law: Potential) -> dict[str, float]:
    """The parameters that can be fitted, and their values."""
    fields = [field.name for field in dataclasses.fields(law) if not field.metadata.get("static")]
    values = {name: getattr(law, name) for name in fields}
    if any(map(is_keyed, values.values())):
        raise ValueError(
            "give a law with one value for all types; by_type=True then fits each pair"
        )
    numbers = {
        n: v for n, v in values.items() if np.ndim(v) == 0 and not callable(v) and v is not None
    }
    if len(numbers) < len(values):
        raise ValueError(
            f"the parameters of a {type(law).__name__} are not plain numbers. "
            'Fit the potential "free", or write a subclass of cbm.Potential'
        )
    return {name: float(value) for name, value in numbers.items()}


def _checked(law: Potential) -> Potential:
    for kind in type(law).__mro__:
        if "__check_init__" in vars(kind):
            vars(kind)["__check_init__"](law)
    return law


def _forces_of(law: Potential, r: Distances) -> Distances:
    """Within a hard core, where a law has no value, it keeps the last one."""
    cutoff = float(law.cutoff)
    core = max(0.0 if law.core is None else float(law.core), 0) + 0.02
    inside = np.clip(r, core, (1 - 1e-6) * cutoff)
    return np.where(r < cutoff, np.asarray(law.force(jnp.asarray(inside)), float), 0)


class FreeForm(Family):
    """Cubic B-splines from the closest pairs to the cutoff, at which the force fades out."""

    def __init__(self, movie: Movie, by_type: bool, cutoff: float) -> None:
        super().__init__(movie, by_type)
        require("cutoff", cutoff, above=self.closest)
        self._cutoff = float(cutoff)
        self._width = (cutoff - self.closest) / KNOTS
        self._weak = WEAK / movie.interval
        self.names = tuple(f"c{k}" for k in range(KNOTS))
        self.start = np.zeros(self.curves * KNOTS)

    def forces(self, values: Values, r: Distances) -> Forces:
        from scipy.interpolate import BSpline

        knots = self.closest + self._width * np.arange(-3, KNOTS + 4)
        # The three splines that reach past the cutoff are held at 0.
        spline = BSpline(knots, np.pad(values.reshape(-1, KNOTS), ((0, 0), (0, 3))).T, 3)
        inside = np.clip(r, self.closest, self._cutoff)
        return np.asarray(spline(inside) + np.minimum(r - inside, 0)[:, None] * spline(inside, 1)).T

    def cutoff(self, values: Values) -> float:
        return self._cutoff

    def sizes(self, values: Values) -> Values:
        return np.full(len(values), max(3 * self._weak, np.abs(values).max() / 10))

    def stepped(self, values: Values, step: Values) -> Values:
        longest = max(30 * self._weak, 2 * np.abs(values).max())
        return values + step / max(np.abs(step).max() / longest, 1)

    def penalties(self) -> list[Matrix]:
        """Roughness penalties on the mean curve, and on each curve's difference from it.

        A force is steep where cells press on each other and gentle far out. So the second
        differences are taken relative to an exponential decay, and weigh more far out.
        """
        fade = np.exp(-DECAY / KNOTS)
        bends = sum(w * np.eye(KNOTS, k=k) for k, w in enumerate((fade**2, -2 * fade, 1)))
        bends = bends / np.linspace(1.25, 0.25, KNOTS)[:, None] ** 3
        mean = np.full((self.curves, self.curves), 1 / self.curves)
        shares = [mean] if self.pairs is None else [mean, np.eye(self.curves) - mean]
        return [np.kron(share, bends.T @ bends) for share in shares]

    def potential(self, values: Values) -> Potential:
        r = np.linspace(self.closest, self._cutoff, WRITTEN * KNOTS + 1)
        forces = self.forces(values, r)
        if self.pairs is None:
            return Tabulated(r, forces[0])
        each = zip(forces, self.pairs, strict=True)
        return Sum([Tabulated(r, g, ByPair({pair: 1.0}, 0.0)) for g, pair in each])


def starts_of(params: Sequence[str] | Mapping[str, float | None] | str) -> dict[str, float | None]:
    """From names, which may each be followed by "=START"."""
    if isinstance(params, Mapping):
        return dict(params)
    starts: dict[str, float | None] = {}
    for entry in [params] if isinstance(params, str) else params:
        name, _, value = entry.partition("=")
        try:
            starts[name] = float(value) if value else None
        except ValueError:
            raise ValueError(f"--params {entry}: the start must be a number") from None
    return starts
