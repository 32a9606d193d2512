"""The push between two sisters in their first frame.

A tracker splits a nucleus while the spindle still drives its halves apart. Those are the closest
pairs of a whole recording, so a pair force that had to explain their moves would get a core that
no other two cells have.
"""

import numpy as np

from .._mechanics.potential import Potential
from .families import WEAK, Distances, Family, Forces, Matrix, Values
from .movie import Movie
from .solve import Estimate

FEWEST = 10  # the fewest divisions for which a push is fitted
CLEAR = 20.0  # the Wald statistic from which the push is significant
SLIGHT = 0.02  # diameters: a push that moves sisters by less is left out


class WithSisters(Family):
    """Another family, with two more parameters: the push at contact, and its slope.

    Its `forces` have that family's curves, and then the same with the push.
    """

    def __init__(self, movie: Movie, pair_force: Family) -> None:
        self.pair_force = pair_force
        self.pairs = pair_force.pairs
        self.curve_of = pair_force.curve_of
        self.size_power = pair_force.size_power
        self.start = np.append(pair_force.start, [0.0, 0.0])
        self._weak = WEAK / movie.interval * movie.diameter ** (2 - self.size_power)

    def forces(self, values: Values, r: Distances) -> Forces:
        own = self.pair_force.forces(values[:-2], r)
        fading = np.clip(4 * (1 - r / self.cutoff(values)), 0, 1)
        push = (values[-2] + values[-1] * (1 - r)) * fading
        return np.concatenate([own, own - push])

    def cutoff(self, values: Values) -> float:
        return self.pair_force.cutoff(values[:-2])

    def sizes(self, values: Values) -> Values:
        return np.append(self.pair_force.sizes(values[:-2]), np.full(2, 5 * self._weak))

    def stepped(self, values: Values, step: Values) -> Values:
        push = values[-2:] + step[-2:] / max(np.abs(step[-2:]).max() / (15 * self._weak), 1)
        return np.append(self.pair_force.stepped(values[:-2], step[:-2]), push)

    def potential(self, values: Values) -> Potential:
        return self.pair_force.potential(values[:-2])

    def may_vanish(self, values: Values) -> np.ndarray:
        return np.append(self.pair_force.may_vanish(values[:-2]), [False, False])

    def penalties(self) -> list[Matrix]:
        return [np.pad(form, (0, 2)) for form in self.pair_force.penalties()]


def newborn_count(movie: Movie) -> int:
    return int((movie.sister >= 0).sum())


def extra_move(movie: Movie, estimate: Estimate) -> float:
    """By how much the push moves a newborn cell (RMS), in diameters."""
    push = estimate.values[-2:]
    squares = push @ estimate.sums.products.sum(0)[-2:, -2:] @ push
    return float(np.sqrt(squares / newborn_count(movie)) / movie.diameter)


def stands_out(movie: Movie, estimate: Estimate) -> bool:
    """A Wald test, with the model's covariance too, since few blocks may hold sisters."""
    p = len(estimate.values)
    push = estimate.values[-2:]
    covariances = (estimate.covariance[p - 2 : p, p - 2 : p], estimate.step.inverse[-2:, -2:])
    squares = min(push @ np.linalg.pinv(covariance) @ push for covariance in covariances)
    is_seen = (estimate.step.blind[:, -2:] ** 2).sum() < 0.01
    return bool(is_seen and squares > CLEAR and extra_move(movie, estimate) > SLIGHT)
