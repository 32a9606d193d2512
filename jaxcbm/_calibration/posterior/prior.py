"""The prior of all parameters, in the coordinates of a point."""

import tomllib

import numpy as np
from jaxtyping import Float

from ..._scenarios import places
from ..._scenarios.priors import Prior, priors_in
from ..._scenarios.scenario import Scenario
from ..parameters import Parameters

Points = Float[np.ndarray, "points parameters"]

MOST_PARAMETERS = 20  # beyond which an emulator would need too many runs


class JointPrior:
    """Where the scenario gives none, it is flat in a parameter's coordinate, within its bounds."""

    def __init__(self, scenario: Scenario, parameters: Parameters) -> None:
        if not 0 < len(parameters.each) <= MOST_PARAMETERS:
            raise ValueError(
                f"a posterior needs 1 to {MOST_PARAMETERS} parameters, got {len(parameters.each)}"
            )
        document = tomllib.loads(scenario.text)
        given = priors_in(document)
        self.own: dict[int, Prior] = {}
        bounded = list(parameters.each)
        for k, parameter in enumerate(parameters.each):
            keys = places.find(document, parameter.place).keys
            prior = given.get(keys) or given.get(keys[:-1])  # which holds for all of a list
            if prior is None:
                continue
            low, high = np.clip(prior.support, parameter.low, parameter.high).tolist()
            if low == high:
                raise ValueError(
                    f"the prior of {parameter.name} lies outside its bounds, {parameter.low:g} and "
                    f"{parameter.high:g}"
                )
            self.own[k] = prior
            bounded[k] = parameter._replace(low=low, high=high)
        self._each = bounded
        self.box = Parameters(tuple(bounded)).box

    def log_density(self, points: Points) -> Float[np.ndarray, " points"]:
        inside = ((points > self.box[0]) & (points < self.box[1])).all(1)
        total = np.where(inside, 0, -np.inf)
        for k, prior in self.own.items():
            parameter = self._each[k]
            own = points[inside, k]
            if parameter.scale:
                total[inside] += prior.log_density(own * parameter.scale)
            else:  # the density in a logarithm is that in the value, times the value
                total[inside] += prior.log_density(np.copysign(np.exp(own), parameter.start)) + own
        return total
