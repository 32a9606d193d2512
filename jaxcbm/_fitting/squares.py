"""A least-squares problem whose residuals come from noisy runs, and its Jacobian.

A tissue is chaotic, so its measures are rough in the parameters even on one seed. There are two
ways to the slopes of their mean. A population gradient gives all of them from one run, but it is an
approximation, and can be far off without a sign. A secant that reaches well beyond the roughness
works for any parameter, but costs two runs and is noisy. So we take derivatives, check them against
a pair of runs, and give secants to just those parameters whose derivative fails.
"""

import abc
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from .._core.errors import GradientError
from .objective import Chosen, Jacobian, Residuals, Vector

Box: TypeAlias = Float[np.ndarray, "2 parameters"]  # the least and the greatest point
# All that a run gives. The residuals follow from it, and there may be more, such as a curve.
Outputs: TypeAlias = Float[np.ndarray, " outputs"]
Slopes: TypeAlias = Float[np.ndarray, "outputs parameters"]

ONE_SIDED = 1.5  # the factor on a secant's reach where it only goes to one side
ASKED_FOR = "they were asked for"
BIAS = 0.1  # the share by which a population gradient is usually off at most
ALLOWED = 0.3  # the share by which a derivative may differ from a secant, besides the noise


class Trial(NamedTuple):
    point: Vector
    residuals: Residuals
    outputs: Outputs

    @property
    def squares(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def variance(self) -> float:
        return self.squares / len(self.residuals)


class _Pair(NamedTuple):
    """A run to each side of a point, against a Jacobian. The norms are in units of the residuals.

    Attributes:
        span: from one run's point to the other's.
        miss, missed: the part of their difference that the Jacobian does not predict, and its norm.
        bent: the norm of their second difference. That is noise or curvature, and no fault.
        size: the norm against which an error counts.
    """

    span: Vector
    miss: Outputs
    missed: float
    bent: float
    size: float

    @property
    def agrees(self) -> bool:
        return bool(self.missed <= ALLOWED * self.size + self.bent)

    @property
    def trust(self) -> float:
        """The share of the miss that is not noise. A second difference has thrice its variance."""
        return max(1 - (self.bent / self.missed) ** 2 / 3, 0) if self.missed else 0


class NoisySquares(abc.ABC):
    """A point is scaled so that a move of 1 changes a parameter by about its own size.

    Attributes:
        seeds: on which trials are made. Runs on the same seeds share much of their noise.
        leaps: the moves with which a parameter without any effect is tried.
        by_secants: for the parameters that get secants, by their number, why they do.
        latest: the point and the slopes of the last Jacobian.
        is_derived: which of those slopes are derivatives.
    """

    leaps: tuple[float, ...] = ()

    def __init__(self, box: Box) -> None:
        self.box = box
        self.seeds: Sequence[int] = (0,)
        self.by_secants: dict[int, str] = {}
        self.latest: tuple[Vector, Slopes] | None = None
        self.is_derived = np.zeros(box.shape[1], bool)

    @abc.abstractmethod
    def outputs(
        self, points: Sequence[Vector], seeds: Sequence[int], whole: bool = False
    ) -> list[Float[np.ndarray, "seeds outputs"] | str]:
        """For each point its runs, or why one failed. Unless `whole`, a run that has strayed far
        from the data may be cut short."""

    @abc.abstractmethod
    def replicas(self, point: Vector, seeds: int) -> Float[np.ndarray, "seeds outputs"]:
        """Whole runs. Raises if one fails."""

    @abc.abstractmethod
    def derivative(
        self, point: Vector, wanted: Chosen
    ) -> Float[np.ndarray, "outputs wanted"] | None:
        """None if there is none at this point. Raises `GradientError` if there is none at all."""

    @abc.abstractmethod
    def require_derivative(self, point: Vector, wanted: Chosen) -> None:
        """Raises as `derivative` would, at less cost if it can."""

    @abc.abstractmethod
    def reach(self, point: Vector) -> Vector:
        """How far a secant goes to each side."""

    @abc.abstractmethod
    def refined(self, now: Trial, rough: Jacobian, variance: float) -> Jacobian:
        """A Jacobian for the last steps and the errors, whose secants stand out from the noise."""

    def residuals(self, outputs: Outputs) -> Residuals:
        return outputs

    def weighted(self, changes: Float[np.ndarray, "outputs n"]) -> Float[np.ndarray, "residuals n"]:
        """Changes of the outputs, as changes of the residuals."""
        return changes

    def trial(self, point: Vector, outputs: Outputs) -> Trial:
        return Trial(point, self.residuals(outputs), outputs)

    def trials(self, points: Sequence[Vector]) -> list[Trial | None]:
        """None stands for a failed run."""
        each = zip(points, self.outputs(points, self.seeds), strict=True)
        return [None if isinstance(o, str) else self.trial(point, o.mean(0)) for point, o in each]

    @property
    def has_derivative(self) -> Chosen:
        return ~np.isin(np.arange(self.box.shape[1]), list(self.by_secants))

    def jacobian(self, now: Trial, free: Chosen, rough: bool = False) -> Jacobian:
        """Its columns are 0 for the parameters that are not `free`."""
        slopes = np.zeros((len(now.outputs), len(free)))
        derivative = self._derivative_where_known(now.point, free)
        derived = free & self.has_derivative & (derivative is not None)
        slopes[:, derived] = 0 if derivative is None else derivative
        slopes += self._secants(now, free & ~derived, rough)
        self.latest = (now.point, slopes)
        self.is_derived = derived
        return self.weighted(slopes)

    def _derivative_where_known(self, point: Vector, free: Chosen) -> Slopes | None:
        while (wanted := free & self.has_derivative).any():
            try:
                return self.derivative(point, wanted)
            except GradientError as error:
                # What only shows in the sweep itself, such as an explosion, is held against all.
                refused = refused_among(functools.partial(self.require_derivative, point), wanted)
                every = dict.fromkeys(np.flatnonzero(wanted).tolist(), gist(error))
                self.by_secants |= refused or every
        return None

    def _secants(self, now: Trial, wanted: Chosen, rough: bool) -> Slopes:
        """Central differences. They are one-sided at a bound, where a run fails, or if `rough`,
        which halves the cost."""
        reach = self.reach(now.point)
        moves = np.diag(reach)[wanted]
        if rough:
            moves *= np.where(now.point + ONE_SIDED * reach <= self.box[1], ONE_SIDED, -ONE_SIDED)
        ups = np.clip(now.point + moves, *self.box)
        downs = [] if rough else np.clip(now.point - moves, *self.box)
        ends = [trial or now for trial in self.trials([*ups, *downs])] + [now] * len(ups)
        slopes = np.zeros((len(now.outputs), len(wanted)))
        for k, up, down in zip(np.flatnonzero(wanted), ends, ends[len(ups) :], strict=False):
            if up.point[k] != down.point[k]:
                slopes[:, k] = (up.outputs - down.outputs) / (up.point[k] - down.point[k])
        return slopes

    def checked(self, now: Trial, direction: Vector) -> Jacobian:
        """The latest Jacobian, which was taken at `now`, after a pair of runs along `direction`.

        If they disagree with it, each half of the parameters is checked alone, and so on, until
        those at fault are found. Where they agree, they still correct it along that direction.
        """
        assert self.latest is not None
        self._check(now, direction, self.is_derived & (direction != 0))
        return self.weighted(self.latest[1])

    def even_direction(self, now: Trial, jacobian: Jacobian) -> Vector:
        """One in which all parameters count alike, so that a check finds a fault in any. A step may
        leave out the very parameter whose derivative is wrongly 0."""
        reach = self.reach(now.point)
        effects = np.linalg.norm(jacobian, axis=0) * reach
        typical = max(np.median(effects), np.sqrt(now.variance), 1e-300)
        return reach * typical / np.maximum(effects, typical)

    def agrees(self, now: Trial, slopes: Slopes, direction: Vector) -> bool:
        """Whether a pair of runs along `direction` bears out these slopes."""
        pair = self._pair(now, slopes, direction)
        return pair is not None and pair.agrees

    def _check(self, now: Trial, direction: Vector, among: Chosen) -> None:
        assert self.latest is not None
        slopes = self.latest[1]
        if not among.any() or (pair := self._pair(now, slopes, direction * among)) is None:
            return
        if not pair.agrees and among.sum() > 1:
            for half in halves(among):
                self._check(now, direction, half)
            return
        slopes += pair.trust * np.outer(pair.miss, pair.span) / (pair.span @ pair.span)
        if not pair.agrees:
            self.is_derived &= ~among
            off = f"{pair.missed / pair.size:.0%}"
            self.by_secants[int(among.argmax())] = f"its derivative was {off} off a pair of runs"

    def _pair(self, now: Trial, slopes: Slopes, direction: Vector) -> _Pair | None:
        """None if there is no room to either side, or both runs fail."""
        move = direction / np.abs(direction / self.reach(now.point)).max()
        points = [np.clip(now.point + way * move, *self.box) for way in (1, -1)]
        up, down = (trial or now for trial in self.trials(points))
        span = up.point - down.point
        if not span.any():
            return None
        sides = [end.outputs - now.outputs - slopes @ (end.point - now.point) for end in (up, down)]
        miss = sides[0] - sides[1]
        is_one_sided = any(np.array_equal(end.point, now.point) for end in (up, down))
        bend = miss / 2 if is_one_sided else sides[0] + sides[1]
        changes = self.weighted(np.stack([miss, bend, up.outputs - down.outputs], 1))
        missed, bent, seen = np.linalg.norm(changes, axis=0)
        # The parameters' effects may cancel, while their errors do not.
        size = max(seen, np.linalg.norm(self.weighted(slopes) * span))
        return _Pair(span, miss, missed, bent, float(size))


def secant_notes(by_secants: Mapping[str, str]) -> Iterator[str]:
    """For a report: which parameters did not get derivatives, and why."""
    for why in dict.fromkeys(by_secants.values()):
        if why != ASKED_FOR:
            names = ", ".join(name for name, own in by_secants.items() if own == why)
            yield f"Secants were used for {names}: {why}."


def refused_among(require: Callable[[Chosen], None], among: Chosen) -> dict[int, str]:
    """By bisection, the parameters for which `require` raises a `GradientError`, and why."""
    try:
        require(among)
    except GradientError as error:
        if among.sum() == 1:
            return {int(among.argmax()): gist(error)}
        first, second = halves(among)
        return refused_among(require, first) | refused_among(require, second)
    return {}


def halves(among: Chosen) -> tuple[Chosen, Chosen]:
    is_early = np.cumsum(among) <= among.sum() // 2
    return among & is_early, among & ~is_early


def gist(error: GradientError) -> str:
    """The cause, without the remedies."""
    return str(error).partition(". ")[0]
