"""Checks that a model suits its cells."""

import jax
import numpy as np

from ..._core.checks import concrete, warn
from ..._core.functions.by_state import each_lookup, state_lookups
from ..._core.population.by_type import all_values, for_all_pairs
from ..._core.population.cells import Cells
from ..._core.population.spacing import check_spacing
from ..._core.population.tissue import Tissue
from ..._events.interface.traits import Divide
from ..._mechanics.potential import Potential
from ..._mechanics.system import Forces
from ..problem import Problem
from .time_scales import pair_stiffness


def known_range(forces: Forces, tissue: Tissue) -> float | None:
    """The longest distance over which two of the first cells interact, unless it is traced."""
    with jax.ensure_compile_time_eval():
        cutoff = concrete(for_all_pairs(forces.law.potential).cutoff)
    reach = concrete(0 if forces.law.reach is None else forces.law.reach)
    radius, alive = map(concrete, (tissue.radius, tissue.alive))
    if cutoff is None or reach is None or radius is None or alive is None:
        return None
    return float(max(cutoff.max(), reach) * 2 * radius[alive].max(initial=0))


def check_cutoffs(potential: Potential) -> None:
    """The neighbour table must know how far a cell reaches before it has met anyone."""
    if not state_lookups(potential):
        return
    with jax.ensure_compile_time_eval():
        marked = for_all_pairs(each_lookup(lambda _: np.nan, potential))
        cutoffs = [concrete(part.cutoff) for part in marked._parts()]
    if any(cutoff is not None and np.isnan(cutoff).any() for cutoff in cutoffs):
        raise ValueError(
            "a potential's cutoff must not be a ByState. Let its strength depend on the state"
        )


def check_periods(forces: Forces, tissue: Tissue) -> None:
    periods = [concrete(period) for period in forces.law.periods if period is not None]
    reach = known_range(forces, tissue) if periods else None
    for period in periods:
        if period is not None and reach is not None and period < 2 * reach:
            raise ValueError(
                f"a period of {period:g} is less than twice the interaction range, {reach:g}, so a "
                "cell would feel two images of another"
            )


def check_units(problem: Problem, cells: Cells) -> None:
    """Cells that exert no force may lie at any distance."""
    stiffness = concrete(pair_stiffness(problem.forces.law))
    if stiffness is None or stiffness > 0:
        check_spacing(cells)


def check_core(problem: Problem, dimension: int) -> None:
    potential = problem.forces.law.potential
    with jax.ensure_compile_time_eval():
        core = for_all_pairs(potential).core
    core = None if core is None else concrete(core)
    if core is None or core.max() <= 0:
        return
    divisions = [outcome for outcome in problem.outcomes if isinstance(outcome, Divide)]
    for division in divisions + [own.division for own in problem.timetables.values()]:
        separation = concrete(all_values(division.separation))
        # It is measured in the mother's diameters, and halved daughters are smaller.
        scale = 2 ** (1 / dimension) if division.halves else 1
        if separation is not None and separation.min() * scale <= core.min():
            raise ValueError(
                f"daughters would start {separation.min() * scale:g} diameters apart, inside the "
                f"hard core of {type(potential).__name__} at {core.min():g}. Use a larger "
                "separation or a smaller core"
            )


def check_resolution(forces: Forces, tissue: Tissue) -> None:
    position, diameter = map(concrete, (tissue.position, forces.law.diameter))
    if position is None or diameter is None or not position.size:
        return
    # The median, since a few stray cells touch nobody.
    typical = np.median(np.abs(position[:, :: max(1, tissue.slots // 1000)]).max(0))
    if typical * np.finfo(position.dtype).eps > 1e-3 * diameter:
        warn(
            f"the cells lie about {typical:.3g} from the origin, where {position.dtype} rounds "
            "positions by over 0.001 diameters. Subtract their mean position, or use float64"
        )
