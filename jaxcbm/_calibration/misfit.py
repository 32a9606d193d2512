"""A calibration as a least-squares problem: the fitted groups' runs against the data's means."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._core.errors import CalibrationError
from .._fitting.objective import Chosen, Jacobian, Residuals
from .._fitting.squares import ASKED_FOR, NoisySquares, Outputs, Slopes, Trial
from .parameters import Point
from .runs import Runner
from .series import DataGroup, Values
from .setups import Job
from .slopes import Linearisation, clear_slopes
from .smoothing import FIRST_WEIGHT, bends_of

REACH = 0.15  # a secant's step to each side, in a parameter's logarithm
STRETCH = 0.05  # the step of the secant in a group's first size, as a share of that size


class Misfit(NoisySquares):
    """The outputs are the measures at all times of all groups, and then the point itself. From that
    follow the last residuals, which are the bends of any free curves.

    Attributes:
        smoothing: the weight of those bends.
        offset: is added to all outputs. It makes those of coarse runs agree with the full ones.
        stand_in: the same problem with coarse runs, if that gives the slopes.
        linearisation: from the last call of `refined`.
    """

    leaps = (-4.0, -2.0, 2.0, 4.0)
    linearisation: Linearisation

    def __init__(
        self, runs: Runner, groups: Sequence[DataGroup], secants: bool, coarse: bool = False
    ) -> None:
        super().__init__(runs.parameters.box)
        self.runs = runs
        self.groups = groups
        self.coarse = coarse
        self.bends = bends_of(runs.parameters)
        self.smoothing = FIRST_WEIGHT
        self.offset: Outputs | float = 0.0
        self.stand_in: Misfit | None = None
        self._sound: set[bytes] = set()  # the sets of parameters that are known to have derivatives
        if secants:
            self.by_secants = dict.fromkeys(range(len(runs.parameters.each)), ASKED_FOR)

    @property
    def penalty(self) -> Float[np.ndarray, "bends parameters"]:
        return self.smoothing * self.bends

    def measures_in(
        self, outputs: Float[np.ndarray, "outputs ..."]
    ) -> Float[np.ndarray, "times measures ..."]:
        mean = self.runs.series.mean
        return outputs[: mean.size].reshape(*mean.shape, *outputs.shape[1:])

    def outputs(
        self,
        points: Sequence[Point],
        seeds: Sequence[int],
        whole: bool = False,
        stretch: float = 1.0,
    ) -> list[Float[np.ndarray, "seeds outputs"] | str]:
        """The other groups' measures are 0, and so is a mean over no cells."""
        found = self._runs_at(points, seeds, whole, stretch)
        return [
            values if isinstance(values, str) else self._as_outputs(values, point)
            for values, point in zip(found, points, strict=True)
        ]

    def _as_outputs(
        self, values: Float[np.ndarray, "seeds times measures"], point: Point
    ) -> np.ndarray:
        flat = np.nan_to_num(values).reshape(len(values), -1)
        return np.hstack([flat, np.tile(point, (len(values), 1))]) + self.offset

    def _runs_at(
        self, points: Sequence[Point], seeds: Sequence[int], whole: bool, stretch: float
    ) -> list[Float[np.ndarray, "seeds times measures"] | str]:
        return self._assembled([(point, seeds) for point in points], whole, stretch)

    def each_on_its_seed(
        self, points: Sequence[Point] | np.ndarray, first_seed: int, whole: bool
    ) -> list[Values | str]:
        asked = [(point, [first_seed + k]) for k, point in enumerate(points)]
        return [
            own if isinstance(own, str) else own[0] for own in self._assembled(asked, whole, 1.0)
        ]

    def _assembled(
        self, asked: Sequence[tuple[Point, Sequence[int]]], whole: bool, stretch: float
    ) -> list[Float[np.ndarray, "seeds times measures"] | str]:
        jobs = [
            Job(point, group, seed, whole, stretch, self.coarse)
            for point, seeds in asked
            for seed in seeds
            for group in self.groups
        ]
        results = iter(self.runs(jobs))
        found: list[np.ndarray | str] = []
        for _, seeds in asked:
            values = np.zeros((len(seeds), *self.runs.series.mean.shape))
            failure = ""
            for row in values:
                for group in self.groups:
                    if isinstance(result := next(results), str):
                        failure = result
                    else:
                        row[group.span] = result
            found.append(failure or values)
        return found

    def whole_runs(
        self, point: Point, seeds: int, stretch: float = 1.0
    ) -> Float[np.ndarray, "seeds times measures"]:
        """They go to the end however large they grow. Raises if one fails."""
        (values,) = self._runs_at([point], range(seeds), True, stretch)
        if isinstance(values, str):
            where = ", ".join(f"{n} = {v:g}" for n, v in self.runs.parameters.values(point).items())
            raise CalibrationError(f"the run{where and f' with {where}'} failed: {values}")
        return values

    def jobs_at(self, point: Point) -> list[Job]:
        return [Job(point, group, 0, coarse=self.coarse) for group in self.groups]

    def replicas(self, point: Point, seeds: int) -> Float[np.ndarray, "seeds outputs"]:
        return self._as_outputs(self.whole_runs(point, seeds), point)

    def residuals(self, outputs: Outputs) -> Residuals:
        series = self.runs.series
        bends = self.penalty @ outputs[series.mean.size :]
        return np.concatenate([series.residuals(self.measures_in(outputs)), bends])

    def weighted(self, changes: Float[np.ndarray, "outputs n"]) -> Float[np.ndarray, "residuals n"]:
        series = self.runs.series
        bends = self.penalty @ changes[series.mean.size :]
        return np.vstack([series.weighted(self.measures_in(changes)), bends])

    def reach(self, point: Point) -> Point:
        return np.full(len(point), REACH)

    def require_derivative(self, point: Point, wanted: Chosen) -> None:
        if wanted.tobytes() in self._sound:
            return
        # Groups that differ only in their numbers have derivatives in the same parameters.
        setups = self.runs.setups
        kinds = {(*setups.arms[g.name].values, *setups.acting[g.name]): g for g in self.groups}
        for group in kinds.values():
            self.runs.require_derivative(Job(point, group, 0), wanted)
        self._sound.add(wanted.tobytes())

    def derivative(self, point: Point, wanted: Chosen, whole: bool = False) -> Slopes | None:
        """None where a run is cut short. Secants are then cheap, and a whole run is not."""
        self.require_derivative(point, wanted)
        jobs = self.jobs_at(point)
        if not whole and any(map(self.runs.is_cut_short, jobs)):
            return None
        slopes = np.zeros((*self.runs.series.mean.shape, len(point)))
        for group, part in zip(self.groups, self.runs.derivatives(jobs, wanted), strict=True):
            slopes[group.span] = part
        return np.vstack([slopes.reshape(-1, len(point)), np.eye(len(point))])[:, wanted]

    def refined(self, now: Trial, rough: Jacobian, variance: float) -> Jacobian:
        if self.stand_in is not None:
            jacobian = self.stand_in.refined(now, rough, variance)
            self.linearisation = self.stand_in.linearisation
            return jacobian
        assert self.latest is not None
        taken_at, slopes = self.latest
        derived = self.has_derivative
        is_stale = np.abs(taken_at - now.point).max() > REACH or (derived & ~self.is_derived).any()
        if derived.any() and is_stale:
            slopes = slopes.copy()
            slopes[:, derived] = self.derivative(now.point, derived, whole=True)
            self.latest, self.is_derived = (now.point, slopes), derived
        jacobian = np.where(derived, self.weighted(slopes), rough)
        self.linearisation = clear_slopes(self, now.point, slopes, jacobian, variance)
        return self.weighted(self.linearisation.slopes)

    def by_first_size(self, point: Point) -> Values:
        """The derivative of each group's measures in its first size, or 0 if none was measured."""
        sized = Misfit(self.runs, [group for group in self.groups if group.size], True, self.coarse)
        # The step must add or remove several agents, even in a small ball.
        fewest = min(map(len, map(self.runs.setups.first_cells, sized.jobs_at(point))), default=1)
        stretch = min(max(STRETCH * (1 + self.coarse), 1.5 / max(fewest, 1)), 0.2)
        up, down = (sized.whole_runs(point, 2, 1 + way * stretch) for way in (1, -1))
        slope = np.nan_to_num(up - down).mean(0)
        for group in sized.groups:
            slope[group.span] /= slope[group.span.start, group.size].sum() or np.inf
        return slope
