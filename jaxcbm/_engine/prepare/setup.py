"""Turns a model and its cells into what the loop takes."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import PyTree, UInt32

from ..._core.arrays import cast, change_of, is_float, namespace, replace
from ..._core.capacity import Capacity
from ..._core.checks import concrete, is_traced, require, require_count
from ..._core.devices.domain import Domain
from ..._core.devices.kernels import Kernels
from ..._core.functions.by_state import bind_states, has_states
from ..._core.gradients.guards import SECANTS, no_derivative
from ..._core.gradients.replicas import note_run, reseeded
from ..._core.numerics.random import leg_of
from ..._core.population.by_type import Types, has_lookups, resolve, types_of
from ..._core.population.cells import Cells
from ..._core.population.tissue import Tissue, tissue_of
from ..._core.typing import Count, Number
from ..._events.interface.event import Attaching, RandomClock
from ..._events.interface.times import Times, event_times, padded_times
from ..._events.interface.traits import Changes
from ..._events.polar.polarity import PolarEnergy
from ..._mechanics import laws
from ..._mechanics.pairs import PairLaw
from ..._mechanics.system import Forces
from ..._solvers.multirate.solver import Multirate
from ..._solvers.solver import Solver
from ..devices import default_device
from ..model import Model
from ..outcomes.changes import changes_of
from ..problem import NO_LIMIT, Problem
from .checks import check_core, check_cutoffs, check_periods, check_resolution
from .events import prepare_events, with_event_values
from .kernels import choose_kernels
from .options import Options
from .polarity import polar_law, reach_of
from .time_scales import with_time_defaults

CONSTANT = "step sizes and times count as constants. Scale the model's rates instead"
CRASHES_WHEN_SPLIT = "0.11.2"  # the releases before and after it do not


def prepare_cells(model: Model, cells: Cells) -> tuple[Tissue, Types]:
    if not isinstance(model, Model):
        raise TypeError(f"the model must be a cbm.Model, got {type(model).__name__}")
    if not isinstance(cells, Cells):
        raise TypeError(f"the cells must be cbm.Cells(positions), got {type(cells).__name__}")
    if cells.positions.ndim != 2:
        raise ValueError(f"positions must have shape (N, d), got {cells.positions.shape}")
    dtype = jax.dtypes.canonicalize_dtype(cells.positions.dtype)
    tissue = jax.tree.map(lambda a: cast(a, dtype) if is_float(a) else a, tissue_of(cells))
    if model.thickness is not None and cells.dimension != 2:
        raise ValueError(f"a model with a thickness needs cells in 2D, got {cells.dimension}D")
    tissue = tissue.replace(thickness=model.thickness)
    return tissue, types_of(cells.type_names, concrete(cells.type), model)


def prepare_forces(
    model: Model, tissue: Tissue, types: Types, changes: Changes = Changes.NOTHING
) -> Forces:
    dtype = tissue.position.dtype
    d = len(tissue.position)
    periods = model.periodic or (None,) * d
    if len(periods) != d:
        raise ValueError(f"periodic must have {d} entries like the cells, got {len(periods)}")
    diameter, equal = _mean_diameter(tissue)
    fixed = concrete(tissue.fixed)
    springs = next((e.springs() for e in model.events if isinstance(e, Attaching)), None)
    potential = model.potential
    factors = (model.adhesion, springs)
    if has_states((potential, factors)):
        cells = with_event_values(model, tissue)
        # No parameter of a built-in law is negative, but those of a user's own may be.
        signed = not all(type(p).__module__ == laws.__name__ for p in potential._parts())
        potential = bind_states(potential, cells, types, signed)
        factors = bind_states(factors, cells, types)
    size = cast(diameter, dtype)
    potential = potential._bind(types, dtype)._at_size(size)
    check_cutoffs(potential)
    adhesion, springs = resolve(factors, types, dtype)
    lengths = tuple(None if period is None else cast(period, dtype) for period in periods)
    terms = [event for event in model.events if isinstance(event, PolarEnergy)]
    return Forces(
        PairLaw(potential, adhesion, lengths, size, springs, reach_of(model.events, dtype)),
        tuple(field._bind(types, dtype, d) for field in model.external),
        equal_radii=equal and not is_traced(tissue.radius) and Changes.RADIUS not in changes,
        any_fixed=fixed is None or bool(fixed.any()) or Changes.FIXED in changes,
        polar=polar_law(terms, with_event_values(model, tissue), types) if terms else None,
    )


def _mean_diameter(tissue: Tissue) -> tuple[Number, bool]:
    """And whether all cells are known to have it."""
    radius, alive = map(concrete, (tissue.radius, tissue.alive))
    if radius is None or alive is None:
        total = jnp.where(tissue.alive, lax.stop_gradient(tissue.radius), 0).sum()
        return jnp.where(total > 0, 2 * total / tissue.alive.sum().astype(total.dtype), 1), False
    radius = radius[alive] if alive.any() else np.array([0.5])
    equal = bool((radius == radius[0]).all())
    return 2 * (radius[0] if equal else radius.mean(dtype=float)), equal


def with_defaults(model: Model, cells: Cells, options: Options) -> tuple[Model, Options]:
    """With a value for all that the user left open, as a stored run keeps them."""
    if options.leg is not None:
        return model, options
    tissue, types = prepare_cells(model, cells)
    require("t_start", options.t_start)
    require("t_end", options.t_end)
    forces = prepare_forces(model, tissue, types)
    model, options = with_time_defaults(model, options, forces, tissue, types)
    start, end = (cast(t, tissue.position.dtype) for t in (options.t_start, options.t_end))
    return model, dataclasses.replace(options, leg=leg_of(start, end))


def prepare(model: Model, cells: Cells, options: Options) -> tuple[Problem, Tissue, Times]:
    """The problem, still without a capacity; the cells, still unpadded; and the frames' times."""
    model, options = with_defaults(model, cells, options)
    tissue, types = prepare_cells(model, cells)
    dtype = tissue.position.dtype
    devices = _checked_devices(options.devices)
    solver = Multirate() if options.solver is None else options.solver
    if not isinstance(solver, Solver):
        raise TypeError(f"the solver must be one such as cbm.SRFE(tol=0.005), got {solver!r}")
    note_run(options.population)
    times = _frame_times(options, dtype)
    tissue = _with_weights(tissue, options)
    events, tissue = prepare_events(model, tissue, cells.fields, types, options)
    changes = changes_of(events)
    forces = prepare_forces(model, tissue, types, changes)
    periods = no_derivative(forces.law.periods, "a period", "it is held constant")
    forces = replace(forces, law=replace(forces.law, periods=periods))
    if options.population:
        reason = f"a population gradient leaves polar terms out. Take a path gradient. {SECANTS}"
        forces = replace(forces, polar=no_derivative(forces.polar, "a polar term", reason))
    kernels = choose_kernels((devices or [default_device()])[0], forces, events).announced()
    clocks = [event for event in events if isinstance(event, RandomClock)]
    cycles = [clock for clock in clocks if clock.traits().cycle is not None]
    if options.with_likelihood and Changes.TYPE in changes and has_lookups(cycles):
        raise ValueError("an expectation cannot combine cycle lengths by type with changes of type")
    if options.max_amplification is not None:
        require("max_amplification", options.max_amplification, at_least=1, infinite=True)

    def constant(name: str, value: PyTree) -> PyTree:
        return resolve(no_derivative(value, name, CONSTANT), types, dtype)

    step_times = None
    if options.step_times is not None:
        step_times = padded_times(
            constant("step_times", event_times("step_times", options.step_times))
        )
    problem = Problem(
        forces=forces,
        events=events,
        solver=constant("a solver's settings", solver),
        t_start=constant("t_start", options.t_start),
        t_end=constant("t_end", options.t_end),
        window=constant("window", options.window),
        step_unit=constant("step_unit", options.step_unit),
        open_end=constant("open_end", options.open_end),
        seed=checked_seed(options.seed),
        leg=cast(options.leg, np.uint32),
        until_cells=_cell_limit(options.until_cells),
        step_times=step_times,
        max_amplification=constant("max_amplification", options.max_amplification),
        reading=None,
        domain=_domain(kernels, devices, model, tissue),
        capacity=Capacity(),
        type_count=types.limit,
        with_likelihood=options.with_likelihood,
        population=options.population,
    )
    check_periods(forces, tissue)
    check_core(problem, len(tissue.position))
    check_resolution(forces, tissue)
    return problem, tissue, times


def _with_weights(tissue: Tissue, options: Options) -> Tissue:
    """A run that goes on from another's cells goes on with their weights' derivative too."""
    if options.population:
        ones = np.ones(tissue.slots, tissue.position.dtype)
        return tissue.replace(weight=ones if tissue.weight is None else tissue.weight)
    if not is_traced(tissue.weight):
        return tissue.replace(weight=None)
    weight = no_derivative(
        tissue.weight, "the first cells' weights", 'give this run gradient="population" too'
    )
    # Under jit a guard only acts if its result is used.
    return tissue.replace(weight=None, drag=tissue.drag + change_of(weight))


def _cell_limit(until_cells: int | Array | None) -> Count:
    """No run holds more cells than 32 bits count, so a higher limit is as good as that one."""
    if until_cells is None:
        return cast(NO_LIMIT, np.int32)
    if is_traced(until_cells):
        return jnp.minimum(until_cells, NO_LIMIT - 1).astype(np.int32)
    require_count("until_cells", until_cells, at_most=np.inf)
    return cast(min(int(until_cells), NO_LIMIT - 1), np.int32)


def checked_seed(seed: int | Array) -> UInt32[Array, ""]:
    dtype = seed.dtype if hasattr(seed, "dtype") else np.asarray(seed).dtype
    if np.shape(seed) != () or not jnp.issubdtype(dtype, jnp.integer):
        raise TypeError(f"the seed must be a whole number, got {seed!r}")
    if not is_traced(seed) and not 0 <= int(seed) < 2**32:
        raise ValueError(f"the seed must be between 0 and 2**32 - 1, got {seed}")
    return reseeded(cast(seed, np.uint32))


def _frame_times(options: Options, dtype: DTypeLike) -> Times:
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


def _checked_devices(devices: Sequence[jax.Device] | None) -> tuple[jax.Device, ...] | None:
    if devices is None:
        return None
    devices = tuple(devices)
    if (
        not devices
        or len(set(devices)) != len(devices)
        or not all(isinstance(d, jax.Device) for d in devices)
    ):
        raise ValueError(f"devices must be distinct entries of jax.devices(), got {devices}")
    if devices[0].platform == "cpu" and jaxlib.version.__version__ == CRASHES_WHEN_SPLIT:
        raise ValueError(
            f"the compiler of jaxlib {CRASHES_WHEN_SPLIT} crashes on a run that is split over CPU "
            "devices. Upgrade JAX, or leave out devices="
        )
    return devices


def _domain(
    kernels: Kernels, devices: tuple[jax.Device, ...] | None, model: Model, tissue: Tissue
) -> Domain:
    if devices is None:
        return Domain(kernels)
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
        kernels,
        devices,
        max(open_axes, key=lambda axis: round(float(spread[axis] / (spread.max() or 1)), 1)),
    )
