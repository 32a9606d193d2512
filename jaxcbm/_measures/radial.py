"""A spheroid's layers and radial profiles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from .._core.arrays import dot, namespace
from .._core.checks import require, require_choice, require_finite
from .._core.numerics.smooth import root, smooth_step
from .._core.population.by_type import TypeKey
from .._core.population.cells import ATTRIBUTES, Cells
from .._core.population.tissue import UNIT_VOLUME
from .._core.typing import PerCell, Scalar
from .._engine.solution import Solution
from .counts import membership, named_states
from .sample import Sample, one_frame, padded, sample_of
from .shells import SHELLS, PerShell, Shells, ratio

SOFTNESS = 0.6  # a threshold is a smooth step that reaches this share of it to each side
CAVITY = 0.8  # below this share of the tissue's density, the missing part counts as a cavity
FAINT = 1e-4  # of a cell in a shell: less than this shows nothing of it


class Layers(NamedTuple):
    """A spheroid's three radii, as lengths. Each region holds the next.

    Attributes:
        outer: of the whole spheroid.
        inhibited: of the region in which cells are arrested or dead.
        necrotic: of the region in which they are dead.
    """

    outer: Scalar
    inhibited: Scalar
    necrotic: Scalar


def layers(
    cells: Cells | Solution, *, arrested_below: float = 0.5, type: TypeKey | None = None
) -> Layers:
    """The outer, inhibited and necrotic radius, as a section under a microscope gives them.

    Each is the radius of a ball with the volume of its region, and 0 if there is none. The spheroid
    reaches as far as half its density, so stray cells do not count and cavities do. A shell is
    necrotic where dead cells, and the gaps between them, take up over half of it.

    Args:
        cells: one frame, or a run for its final cells.
        arrested_below: a shell is inhibited where the mean of `cells["activity"]` is below this
            share of the full pace. The dead have none. Default: 0.5.
        type: the one cell type to measure. By default all count.

    Returns:
        `Layers`, with three lengths.

    Example:
        >>> ball = cbm.Cells(cbm.lattices.ball(1000, spacing=20.0), radius=10.0)  # µm
        >>> round(float(cbm.measure.layers(ball).outer), -1)
        110.0
    """
    require("arrested_below", arrested_below, above=0)
    if arrested_below >= 1:
        raise ValueError(f"arrested_below is a share, so it must be below 1, got {arrested_below}")
    return _layers(*padded(sample_of(one_frame(cells), type)), arrested_below)


@jax.jit
def _layers(sample: Sample, arrested_below: Scalar) -> Layers:
    shells = _shells_of(sample)
    room = shells.volumes
    filled = shells.sums(sample.volume)
    density = filled / room
    # The powers weigh the bulk, and leave out the layer in which the density falls.
    bulk = ratio(dot(filled, density**3), dot(filled, density**2))
    # A shell counts as being as dense as the densest one further out, which closes any cavity.
    inside = _step(ratio(lax.cummax(density, reverse=True), bulk), 0.5)

    # Gaps are necrotic in so far as the cells round them are dead. Where there are no cells at all,
    # they are so if any cell of the tissue is.
    gaps = jnp.maximum(CAVITY * bulk * inside * room - filled, 0)
    dead = sample.weight * sample.dead
    faint = FAINT * jnp.minimum(dead.sum(), 1)
    gaps *= (shells.sums(dead) + faint) / (shells.sums(sample.weight) + FAINT)
    whole = filled + gaps
    necrotic = _step(ratio(shells.sums(sample.volume * sample.dead) + gaps, whole), 0.5)
    idle = ratio(shells.sums(sample.volume * (1 - sample.activity)) + gaps, whole)
    inhibited = jnp.maximum(_step(idle, 1 - arrested_below), necrotic)

    d = shells.dimension
    shares = (inside, inside * inhibited, inside * necrotic)
    return Layers(*(root(dot(room, share) / UNIT_VOLUME[d], d) for share in shares))


def _shells_of(sample: Sample) -> Shells:
    volume = sample.volume
    radius = ratio(dot(volume, sample.radius), volume.sum())
    return Shells.of(sample.positions, volume, radius)


def distances(sample: Sample) -> PerCell:
    """Of each cell from the centre of volume."""
    return namespace(sample).asarray(_distances(*padded(sample)))[: len(sample.radius)]


@jax.jit
def _distances(sample: Sample) -> PerCell:
    shells = _shells_of(sample)
    return shells.place * shells.width


def _step(share: PerShell, threshold: Scalar | float) -> PerShell:
    """Rises smoothly from 0 to 1 round the `threshold`, and is level near the shares 0 and 1."""
    reach = SOFTNESS * jnp.minimum(threshold, 1 - threshold)
    return smooth_step(share, threshold - reach, threshold + reach)


def profile(
    cells: Cells | Solution, value: str | ArrayLike, r: ArrayLike, *, type: TypeKey | None = None
) -> Float[Array, " distances"]:
    """The mean of a per-cell value at distances from the centre, or NaN where there are no cells.

    Cells count by their volume, and are blurred over two thirds of their radius. For a phase or a
    way to die they count by their number, as in `share`, since a cell's volume depends on both.

    Args:
        cells: one frame, or a run for its final cells.
        value: a per-cell value's name, such as "dead" or a substance, or one number per cell. Or
            "packing" for the share of space that the cells fill, which is 0 where there are none.
            Or a phase's name for its share of the living cells, or the name of a way to die for its
            share of all. Where a name has two meanings, write "phase_NAME" or "dead_by_NAME".
        r: the distances from the centre of volume, as lengths.
        type: the one cell type to measure. By default all count.

    Returns:
        One number for each distance, in the value's unit.
    """
    frame = one_frame(cells)
    sample = sample_of(frame, type)
    wanted = np.atleast_1d(np.asarray(r, frame.positions.dtype))
    require_finite("r", wanted)
    if wanted.ndim != 1 or (wanted < 0).any():
        raise ValueError(f"r must be a list of distances, got {r}")
    if isinstance(value, str) and value == "packing" and value not in frame.state:
        return _packing(*padded(sample), wanted)
    if isinstance(value, str) and _names_a_state(frame, value):
        return _mean(*padded(sample, *membership(frame, sample, value)), wanted)
    values = frame[value] if isinstance(value, str) else value
    if np.shape(values) != sample.radius.shape:
        raise ValueError(f"a profile needs one number per cell, got the shape {np.shape(values)}")
    xp = namespace(values, sample)
    values = xp.where(sample.weight > 0, xp.asarray(values, sample.radius.dtype), 0)
    return _mean(*padded(sample, values, sample.volume), wanted)


def _names_a_state(cells: Cells, name: str) -> bool:
    """Whether it means a phase or a way to die. Another per-cell value so named comes first."""
    states = named_states(cells)
    if not states:
        return False
    values = [*ATTRIBUTES, "weight", *"xyz"[: cells.dimension], *cells.state]
    require_choice("per-cell value, phase or way to die", name, [*states, *values, "packing"])
    return name not in values or states.get(name) == [name]


def _at(r: Float[Array, " distances"], shells: Shells, values: PerShell) -> Float[Array, "..."]:
    return jnp.interp(r / shells.width, np.arange(0.5, SHELLS, dtype=r.dtype), values)


@jax.jit
def _packing(sample: Sample, r: Float[Array, " distances"]) -> Float[Array, " distances"]:
    shells = _shells_of(sample)
    return _at(r, shells, shells.sums(sample.volume) / shells.volumes)


@jax.jit
def _mean(
    sample: Sample, values: PerCell, weight: PerCell, r: Float[Array, " distances"]
) -> Float[Array, " distances"]:
    shells = _shells_of(sample)
    total = _at(r, shells, shells.sums(weight * values))
    whole = _at(r, shells, shells.sums(weight))
    return jnp.where(whole > 0, ratio(total, whole), jnp.nan)
