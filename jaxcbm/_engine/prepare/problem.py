"""Checks a model against its cells, and turns both into what the loop takes."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.arrays import cast, is_float, namespace, replace
from ..._core.by_type import Types, for_all_pairs, has_lookups, resolve, types_of
from ..._core.capacity import Capacity
from ..._core.cells import Cells
from ..._core.checks import concrete, is_traced, require, require_count, warn
from ..._core.derivative_guards import no_derivative
from ..._core.domain import Domain
from ..._core.random import leg_of
from ..._core.spacing import check_spacing
from ..._core.tissue import Tissue, tissue_of
from ..._events.cell_cycle import CellCycle
from ..._events.division import event_times, padded
from ..._mechanics.pairs import PairLaw
from ..._mechanics.system import Forces
from ..._solvers.multirate.solver import Multirate
from ..._solvers.solver import Solver
from ..loop.state import NO_LIMIT, Problem
from ..model import Model
from .events import bind_events
from .options import Options
from .time_scales import pair_stiffness, with_time_defaults

CONSTANT = "step sizes and times count as constants. Scale the model's rates instead"


def prepare_cells(model: Model, cells: Cells) -> tuple[Tissue, Types]:
    if not isinstance(model, Model):
        raise TypeError(f"the model must be a cbm.Model, got {type(model).__name__}")
    if not isinstance(cells, Cells):
        raise TypeError(f"the cells must be cbm.Cells(positions), got {type(cells).__name__}")
    if cells.positions.ndim != 2:
        raise ValueError(f"positions must have shape (N, d), got {cells.positions.shape}")
    dtype = jax.dtypes.canonicalize_dtype(cells.positions.dtype)
    tissue = jax.tree.map(lambda a: cast(a, dtype) if is_float(a) else a, tissue_of(cells))
    return tissue, types_of(cells.type_names, concrete(cells.type), model)


def prepare_forces(
    model: Model, tissue: Tissue, types: Types, changes: frozenset[str], devices: Any = None
) -> Forces:
    dtype, d = tissue.position.dtype, len(tissue.position)
    radius, alive, fixed = (concrete(a) for a in (tissue.radius, tissue.alive, tissue.fixed))
    if radius is None or alive is None:
        total = jnp.where(tissue.alive, jax.lax.stop_gradient(tissue.radius), 0).sum()
        diameter, equal = (
            jnp.where(total > 0, 2 * total / tissue.alive.sum().astype(dtype), 1),
            False,
        )
    else:
        radius = radius[alive] if alive.any() else np.array([0.5])
        equal = bool((radius == radius[0]).all())
        diameter = 2 * (radius[0] if equal else radius.mean(dtype=float))
    periods = model.periodic or (None,) * d
    if len(periods) != d:
        raise ValueError(f"periodic must have {d} entries like the cells, got {len(periods)}")
    potential = model.potential._bind(types, dtype)
    adhesion, periods = resolve((model.adhesion, periods), types, dtype)
    return Forces(
        PairLaw(potential, adhesion, periods, cast(diameter, dtype)),
        tuple(field._bind(types, dtype, d) for field in model.external),
        equal_radii=equal and not is_traced(tissue.radius) and "radius" not in changes,
        any_fixed=fixed is None or bool(fixed.any()) or "fixed" in changes,
        on_cpu=(devices[0].platform if devices else default_device().platform) == "cpu",
    )


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def known_range(forces: Forces, tissue: Tissue) -> float | None:
    """The longest distance over which two of the first cells interact, unless it is traced."""
    with jax.ensure_compile_time_eval():
        cutoff = concrete(for_all_pairs(forces.law.potential).cutoff)
    radius, alive = concrete(tissue.radius), concrete(tissue.alive)
    if cutoff is None or radius is None or alive is None:
        return None
    return float(cutoff.max() * 2 * radius[alive].max(initial=0))


def check_periods(forces: Forces, tissue: Tissue) -> None:
    periods = [concrete(period) for period in forces.law.periods if period is not None]
    reach = known_range(forces, tissue) if periods else None
    for period in periods:
        if period is not None and reach is not None and period < 2 * reach:
            raise ValueError(
                f"a period of {period:g} is less than twice the interaction range, {reach:g}, so a "
                "cell would feel two images of another"
            )


def with_defaults(model: Model, cells: Cells, options: Options) -> tuple[Model, Options]:
    """With a value for all that the user left open, as a stored run keeps them."""
    if options.leg is not None:
        return model, options
    tissue, types = prepare_cells(model, cells)
    require("t_start", options.t_start)
    require("t_end", options.t_end)
    law = prepare_forces(model, tissue, types, frozenset()).law
    model, options = with_time_defaults(model, options, law, tissue)
    start, end = (cast(t, tissue.position.dtype) for t in (options.t_start, options.t_end))
    return model, dataclasses.replace(options, leg=leg_of(start, end))


def prepare(model: Model, cells: Cells, options: Options) -> tuple[Problem, Tissue, Any]:
    """The problem, still without a capacity; the cells, still unpadded; and the frames' times."""
    model, options = with_defaults(model, cells, options)
    tissue, types = prepare_cells(model, cells)
    dtype, domain = tissue.position.dtype, _domain(options.devices, model, tissue)
    solver = Multirate() if options.solver is None else options.solver
    if not isinstance(solver, Solver):
        raise TypeError(f"the solver must be one such as cbm.SRFE(tol=0.005), got {solver!r}")
    times = _frame_times(options, dtype)
    events, tissue = bind_events(model, tissue, types, options.t_start, options.scored)
    changes = frozenset().union(*(event._changes() for event in events))
    forces = prepare_forces(model, tissue, types, changes, domain.devices)
    periods = no_derivative(forces.law.periods, "a period", "it is held constant")
    forces = replace(forces, law=replace(forces.law, periods=periods))
    if (
        options.scored
        and "type" in changes
        and has_lookups([e for e in events if isinstance(e, CellCycle)])
    ):
        raise ValueError("an expectation cannot combine cycle lengths by type with changes of type")
    check_periods(forces, tissue)
    _check_core(forces, events, len(tissue.position))
    _check_resolution(forces, tissue)

    def constant(name: str, value: Any) -> Any:
        return resolve(no_derivative(value, name, CONSTANT), types, dtype)

    if options.max_amplification is not None:
        require("max_amplification", options.max_amplification, at_least=1, infinite=True)
    step_times = None
    if options.step_times is not None:
        step_times = constant("step_times", event_times("step_times", options.step_times))
        widths = (0, padded(len(step_times)) - len(step_times))
        step_times = namespace(step_times).pad(step_times, widths, constant_values=np.inf)
    quiet = not is_traced(model.noise) and not any(jax.tree.leaves(model.noise))
    problem = Problem(
        forces=forces,
        events=events,
        noise=None if quiet else resolve(model.noise, types, dtype),
        solver=constant("a solver's settings", solver),
        t_start=constant("t_start", options.t_start),
        t_end=constant("t_end", options.t_end),
        window=constant("window", options.window),
        step_unit=constant("step_unit", options.step_unit),
        open_end=constant("open_end", options.open_end),
        leg=cast(options.leg, np.uint32),
        seed=checked_seed(options.seed),
        until_cells=_cell_limit(options.until_cells),
        step_times=step_times,
        max_amplification=constant("max_amplification", options.max_amplification),
        growth=None,
        domain=domain,
        capacity=Capacity(),
        type_count=types.limit,
        scored=options.scored,
    )
    return problem, tissue, times


def check_units(problem: Problem, cells: Cells) -> None:
    """Cells that exert no force may lie at any distance."""
    stiffness = concrete(pair_stiffness(problem.forces.law))
    if stiffness is None or stiffness > 0:
        check_spacing(cells)


def _cell_limit(until_cells: Any) -> Any:
    """No run holds more cells than 32 bits count, so a higher limit is as good as that one."""
    if until_cells is None:
        return np.asarray(NO_LIMIT, np.int32)
    if is_traced(until_cells):
        return jnp.minimum(until_cells, NO_LIMIT - 1).astype(np.int32)
    require_count("until_cells", until_cells, at_most=np.inf)
    return np.asarray(min(int(until_cells), NO_LIMIT - 1), np.int32)


def checked_seed(seed: Any) -> Any:
    dtype = seed.dtype if hasattr(seed, "dtype") else np.asarray(seed).dtype
    if np.shape(seed) != () or not jnp.issubdtype(dtype, jnp.integer):
        raise TypeError(f"the seed must be a whole number, got {seed!r}")
    if not is_traced(seed) and not 0 <= int(seed) < 2**32:
        raise ValueError(f"the seed must be between 0 and 2**32 - 1, got {seed}")
    return cast(seed, np.uint32)


def _frame_times(options: Options, dtype: Any) -> Any:
    """`save_at`, then inf for the final state."""
    require("window", options.window, at_least=0)
    times = event_times("save_at", () if options.save_at is None else options.save_at)
    start, end, known = (concrete(t) for t in (options.t_start, options.t_end, times))
    if start is not None and end is not None:
        if end < start:
            raise ValueError(f"t_end = {end:g} is before the start, t_start = {start:g}")
        # A grid of times that was summed or made in float32 may overshoot by a rounding error.
        margin = 1e-6 * max(abs(start), abs(end))
        if known is not None and ((known < start - margin) | (known > end + margin)).any():
            raise ValueError(
                f"save_at must lie between {start:g} and t_end = {end:g}, got {known.min():g} to "
                f"{known.max():g}"
            )
    if known is not None and (np.diff(known) < 0).any():
        raise ValueError("save_at must be in rising order")
    times = cast(no_derivative(times, "save_at", CONSTANT), dtype)
    if known is not None and start is not None and end is not None:
        times = np.clip(known, start, end).astype(dtype)
    else:
        first = cast(jax.lax.stop_gradient(options.t_start), dtype)
        times = jnp.where(times >= first - 1e-6 * jnp.abs(first), jnp.maximum(times, first), times)
    return namespace(times).pad(times, (0, 1), constant_values=np.inf)


def _check_core(forces: Forces, events: Sequence[Any], d: int) -> None:
    with jax.ensure_compile_time_eval():
        core = for_all_pairs(forces.law.potential).core
    core = None if core is None else concrete(core)
    if core is None or core.max() <= 0:
        return
    for event in events:
        for leaf in jax.tree.leaves(getattr(event, "separation", None)):
            separation = concrete(leaf)
            scale = 2 ** (1 / d) if event.conserve_volume else 1
            if separation is not None and separation.min() * scale <= core.min():
                raise ValueError(
                    f"daughters would start {separation.min() * scale:g} diameters apart, inside "
                    f"the hard core of {type(forces.law.potential).__name__} at {core.min():g}. "
                    "Use a larger separation or a smaller core"
                )


def _check_resolution(forces: Forces, tissue: Tissue) -> None:
    position, diameter = concrete(tissue.position), concrete(forces.law.diameter)
    if position is None or diameter is None or not position.size:
        return
    # The median, since a few stray cells touch nobody.
    typical = np.median(np.abs(position[:, :: max(1, tissue.slots // 1000)]).max(0))
    if typical * np.finfo(position.dtype).eps > 1e-3 * diameter:
        warn(
            f"the cells lie about {typical:.3g} from the origin, where {position.dtype} rounds "
            "positions by over 0.001 diameters. Subtract their mean position, or use float64"
        )


def _domain(devices: Sequence[Any] | None, model: Model, tissue: Tissue) -> Domain:
    if devices is None:
        return Domain()
    devices = tuple(devices)
    if (
        not devices
        or len(set(devices)) != len(devices)
        or not all(isinstance(d, jax.Device) for d in devices)
    ):
        raise ValueError(f"devices must be distinct entries of jax.devices(), got {devices}")
    position = concrete(tissue.position)
    if position is None:
        raise ValueError(
            "devices= needs concrete first positions: do not trace them with jit or vmap"
        )
    open_axes = [k for k, p in enumerate(model.periodic or (None,) * len(position)) if p is None]
    if not open_axes:
        raise ValueError("a model that is periodic on every axis cannot be split over devices")
    spread = position.std(1) if position.size else np.zeros(len(position))
    return Domain(
        devices,
        max(open_axes, key=lambda axis: round(float(spread[axis] / (spread.max() or 1)), 1)),
    )
