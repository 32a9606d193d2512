"""The public description of a substance, and its checks against a run."""

import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, PyTree

from ..._core.arrays import cast
from ..._core.checks import (
    LARGEST_COUNT,
    concrete,
    is_traced,
    require,
    require_count,
    require_finite,
    suggestion,
    vector,
    warn,
)
from ..._core.functions.cell import AXES
from ..._core.functions.formula import Formula, as_function
from ..._core.functions.user_function import Parametrized, bind_function
from ..._core.gradients.guards import no_derivative
from ..._core.population.by_type import is_keyed
from ..._core.population.cells import require_value_name
from ..._core.population.field import Field
from ..._core.population.states import DEAD_BY
from ..._core.population.tissue import Tissue
from ..._core.typing import Number, Scalar
from ..interface.context import Setting
from ..interface.curves import curves_for
from ..interface.event import Event
from ..interface.quantity import Quantity, Rate, checked_rate
from ..interface.traits import DISCRETE, Changes, Traits
from .boundaries import CLOSED, PERIODIC, Boundary, HeldValues, by_face, checked_boundary, is_word
from .exchange import Exchange
from .footprints import may_be_large
from .grid import ON_THE_FACE, Grid, Voxels
from .medium import Medium, Probe, gradient_name
from .ramps import Ramp
from .spaces import MARGIN, FixedBox, RoundTheTissue, Space
from .span import GHOSTS
from .voxel_medium import voxel_medium_for

POINTS = {1: 256, 2: 64, 3: 32}  # across a grid round the tissue, by dimension
Corner = tuple[float, ...] | float


class Substance(Event):
    """A substance that diffuses: ∂c/∂t = diffusion · Δc − decay · c + φ · (secretion − uptake · c).

    φ is the share of space that living cells fill. Each cell's concentration is `cells[name]`, and
    its gradient `cells[name + "_gradient"]`. The whole field is `cells.fields[name]`.

    Args:
        name: such as "oxygen".
        diffusion: in length² per time.
        decay: per time, everywhere. Default: 0.
        secretion: in concentration per time. A number, a `ByType`, or a formula or function of one
            cell. Default: 0.
        uptake: per time, and given in the same ways. Default: 0.
        release: the secretion of dead cells, such as a toxin from a necrotic core. It is given in
            the same ways, and counts by the share of space that their remains fill. By default
            there is none.
        box: the corners (low, high) of the region, as lengths: a number each, or one per axis. By
            default the region is the tissue itself, in a stirred medium.
        spacing: the width of a voxel, as a length, or in a box one for each axis. By default it is
            a cell's diameter. Without a box it is the least, and grows with the tissue.
        boundary: "closed", "periodic", or a concentration that is held there: a number, a
            `Schedule`, or a formula or function of `time`. A box also takes a list by axis, in
            which an entry may be a pair for the two faces. By default a box is closed, and periodic
            where the model is. Without a box, give the concentration in the medium.
        initial: the concentration at the start: a number, an array with a value for each voxel of
            the box, or a formula in x, y and z or a function of a position. Cells from an earlier
            run bring their own field instead. Default: 0.
        steady: whether c is taken to be in balance with the cells at all times. Default: False.
        saturation: a concentration at which secretion stops. It falls linearly towards that. By
            default there is none.
        points: without a box, the voxels across the grid; by default 32 in 3D and 64 in 2D.
        interval: the longest time between two exchanges with the cells. They come sooner where
            rates change or cells crawl. The default is as for `Nutrient`.
        store: whether frames and the final cells hold the whole field. Default: True.
        target: a concentration, given as `secretion` is. Secretion and release are then rates per
            time, at which cells drive c towards it: secretion · (target − c). Default: None.
        export: an amount per time that each living cell gives off, whatever its volume. It is given
            as `secretion` is. Default: None.
        dead_uptake: the share of their uptake that dead cells keep. By default none.
        by_voxel: whether each cell exchanges with, and reads, just the voxel that holds its centre.
            A held value is then that of the outermost voxels, and cells read and exchange once in
            each `interval`. It needs a box. By default values are interpolated.
        substep: with `by_voxel`, a time. The result is then that of a solver which takes diffusion,
            held values and cells in turns, with steps this long. By default all act at once.

    Example:
        >>> oxygen = cbm.Substance("oxygen", 6e6, uptake=600.0, boundary=38.0, steady=True)  # µm, h
    """

    name: str = eqx.field(static=True)
    diffusion: Number
    decay: Number
    secretion: Rate
    uptake: Rate
    release: Rate | None
    box: tuple[Corner, Corner] | None = eqx.field(static=True)
    spacing: Corner | None = eqx.field(static=True)
    boundary: Boundary
    initial: PyTree
    steady: bool = eqx.field(static=True)
    saturation: Number | None
    points: int | None = eqx.field(static=True)
    interval: Number | None
    store: bool = eqx.field(static=True)
    target: Rate | None
    export: Rate | None
    dead_uptake: Number | None
    by_voxel: bool | None = eqx.field(static=True)
    substep: Number | None

    def __init__(
        self,
        name: str,
        diffusion: Number,
        *,
        decay: Number = 0.0,
        secretion: Rate | str = 0.0,
        uptake: Rate | str = 0.0,
        release: Rate | str | None = None,
        box: Sequence[ArrayLike | Sequence[float]] | None = None,
        spacing: float | Sequence[float] | None = None,
        boundary: Boundary = None,
        initial: ArrayLike | str | Callable[[Array], ArrayLike] = 0.0,
        steady: bool = False,
        saturation: Number | None = None,
        points: int | None = None,
        interval: Number | None = None,
        store: bool = True,
        target: Rate | str | None = None,
        export: Rate | str | None = None,
        dead_uptake: Number | None = None,
        by_voxel: bool | None = None,
        substep: Number | None = None,
    ) -> None:
        require_value_name(name)
        if is_traced((box, spacing)):
            raise TypeError("box and spacing set the grid's size, so they must be plain numbers")
        widths = [spacing] if np.ndim(spacing) == 0 else list(spacing)  # type: ignore[arg-type]
        for width in () if spacing is None else widths:
            if is_keyed(width):
                raise TypeError(f"the spacing of {name!r} must be one number for all types")
            require(f"the spacing of {name!r}", width, above=0)
        lengths = {"saturation": saturation, "interval": interval}
        for key, value in ({"diffusion": diffusion, "decay": decay} | lengths).items():
            if is_keyed(value):
                raise TypeError(f"the {key} of {name!r} must be one number for all types")
            if value is not None or key not in lengths:
                limit = {"above": 0.0} if key in lengths else {"at_least": 0.0}
                require(f"the {key} of {name!r}", value, **limit)  # type: ignore[arg-type]
        self.name = name
        self.diffusion = diffusion
        self.decay = decay
        self.secretion = checked_rate(f"the secretion of {name!r}", secretion)
        self.uptake = checked_rate(f"the uptake of {name!r}", uptake)
        self.release, self.target, self.export = (
            None if rate is None else checked_rate(f"the {key} of {name!r}", rate)
            for key, rate in (("release", release), ("target", target), ("export", export))
        )
        self.dead_uptake = dead_uptake
        self.by_voxel = by_voxel
        self.substep = substep
        self.box = None if box is None else _checked_box(box)
        self.spacing = None if spacing is None else _plain(np.asarray(spacing, float))
        self.boundary = None if boundary is None else checked_boundary(boundary)
        self.initial = _checked_initial(initial)
        self.steady = bool(steady)
        self.saturation = saturation
        self.points = points
        self.interval = interval
        self.store = bool(store)

    def __check_init__(self) -> None:
        if self.steady:
            require(f"the diffusion of the steady {self.name!r}", self.diffusion, above=0)
        if self.target is not None and self.saturation is not None:
            raise ValueError(f"give {self.name!r} either a target or a saturation")
        for key in ("dead_uptake", "substep"):
            if is_keyed(value := getattr(self, key)):
                raise TypeError(f"the {key} of {self.name!r} must be one number for all types")
            if value is not None:
                require(f"the {key} of {self.name!r}", value, at_least=0)
        if self.substep is not None and not self.by_voxel:
            raise ValueError(f"a substep of {self.name!r} needs by_voxel=True")
        if self.by_voxel and (self.steady or self.box is None):
            raise ValueError(f"with by_voxel, {self.name!r} needs a box and steady=False")
        if self.box is None and isinstance(self.spacing, tuple):
            raise ValueError(f"without a box, {self.name!r} takes one spacing for all axes")
        if self.box is not None:
            if self.points is not None:
                raise ValueError("points is for a substance without a box. Give spacing= instead")
            return
        words = any(is_word(self.boundary, word) for word in (CLOSED, PERIODIC))
        if self.boundary is None or words or isinstance(self.boundary, tuple):
            raise ValueError(
                f"{self.name!r} needs a box=(low, high). Or give one concentration as boundary=, "
                "which is then held at the tissue's surface"
            )
        if self.points is not None:
            require_count("points", self.points, 4 * MARGIN)

    def traits(self) -> Traits:
        rates = {"secretion": self.secretion, "uptake": self.uptake, "release": self.release}
        rates |= {"target": self.target, "export": self.export}
        return Traits(
            columns={self.name: 0.0},
            vector_columns=(gradient_name(self.name),),
            changes=Changes.NOTHING,
            behaviors={
                f"{self.name} {way}": rate for way, rate in rates.items() if rate is not None
            },
        )

    def prepare(self, setting: Setting) -> Sequence[Event]:
        setting.require_own_column(self.name)
        faces = by_face(self._boundary(setting), setting.dimension)
        probe = self._probe(setting)
        if self.box is None:
            space = self._round_the_tissue(setting)
        else:
            space = self._box(setting, probe.periodic)
        interval = no_derivative(self.interval, "a substance's interval", DISCRETE)
        ramp = Ramp(interval, setting.population)
        boundary = HeldValues.of(faces, setting, ramp)
        if self.steady and not np.any(boundary.held) and not self._is_taken_away(setting):
            raise ValueError(
                f"nothing takes {self.name!r} away, so it has no steady state. Give it decay, "
                "uptake or a held boundary, or steady=False"
            )
        target, export = (
            None if rate is None else Quantity.of(f"{self.name} {way}", rate, setting)
            for way, rate in (("target", self.target), ("export", self.export))
        )
        exchange = Exchange(
            secretion=Quantity.of(f"{self.name} secretion", self.secretion, setting),
            uptake=Quantity.of(f"{self.name} uptake", self.uptake, setting),
            releases=self._releases(setting),
            saturation=setting.resolve(self.saturation),
            target=target,
            export=export,
            dead_uptake=setting.resolve(self.dead_uptake),
        )
        kind: Callable[..., Medium] = Medium
        if self.by_voxel:
            substep = setting.resolve(0.0 if self.substep is None else self.substep)
            kind = voxel_medium_for(self.diffusion, interval, space, substep)
        medium = kind(
            name=self.name,
            probe=probe,
            store=self.store,
            steady=self.steady,
            space=space,
            diffusion=setting.resolve(self.diffusion),
            decay=setting.resolve(self.decay),
            exchange=exchange,
            boundary=boundary,
            initial=self._initial(setting, space),
            interval=setting.resolve(interval),
        )
        return [medium]

    def _probe(self, setting: Setting) -> Probe:
        faces = by_face(self._boundary(setting), setting.dimension)
        return Probe(self.name, tuple(is_word(low, PERIODIC) for low, _ in faces))

    def _releases(self, setting: Setting) -> dict[str, Quantity]:
        releases = {}
        for event in setting.events:
            for behavior, rate in event.traits().behaviors.items():
                way = behavior.removeprefix(f"{self.name} release in ")
                if way != behavior or behavior == f"{self.name} release":
                    mark = "dead" if way == behavior else DEAD_BY + way
                    releases[mark] = Quantity.of(behavior, rate, setting)
        if releases and setting.cells.dead is None:
            raise ValueError(
                f"dead cells are to release {self.name!r}, but none stay in this model. Give a "
                "death or necrosis a shrink_time="
            )
        return releases

    def _boundary(self, setting: Setting) -> Boundary:
        if self.boundary is not None:
            return self.boundary
        periods = setting.periods or (None,) * setting.dimension
        return tuple(CLOSED if period is None else PERIODIC for period in periods)

    def _is_taken_away(self, setting: Setting) -> bool:
        if curves_for(f"{self.name} uptake", setting.events) or callable(self.uptake):
            return True
        return self.target is not None or _may_be_positive(
            (self.uptake, self.decay, self.saturation)
        )

    def _spacing(self, setting: Setting) -> Corner:
        radius = concrete(setting.cells.radius)
        if radius is None or not radius.size:
            if self.spacing is None:
                raise ValueError(f"give {self.name!r} a spacing=, since the radii are not known")
            return self.spacing
        diameter = 2 * float(radius.mean())
        if self.spacing is None:
            return diameter
        if self.box is None and np.min(self.spacing) < 0.99 * diameter:
            warn(
                f"the grid of {self.name!r} is so fine that gaps between cells may count as "
                f"medium. Use at least spacing={diameter:.3g}"
            )
        return self.spacing

    def _round_the_tissue(self, setting: Setting) -> Space:
        if any(period is not None for period in setting.periods or ()):
            raise ValueError(f"in a periodic model {self.name!r} needs a box=(low, high)")
        shape = (self.points or POINTS[setting.dimension],) * setting.dimension
        self._require_countable(shape, "fewer points")
        finest = float(np.min(self._spacing(setting)))
        any_large = may_be_large(setting, finest, shape)
        return RoundTheTissue(any_large, setting.resolve(finest), shape)

    def _box(self, setting: Setting, periodic: tuple[bool, ...]) -> Space:
        assert self.box is not None
        d = setting.dimension
        if any(np.shape(corner) not in ((), (d,)) for corner in (*self.box, self.spacing or 0)):
            raise ValueError(
                f"the corners of a box and its spacing must have {d} components like the cells"
            )
        low, high = (np.broadcast_to(np.array(corner, float), d) for corner in self.box)
        for width, wraps, given in zip(high - low, periodic, setting.periods or (), strict=False):
            period = None if given is None else concrete(given)
            if wraps and period is not None and not np.isclose(width, period):
                raise ValueError(
                    f"the box of {self.name!r} is {width:g} wide along an axis that has the period "
                    f"{period:g}. Make the two equal"
                )
        shape = tuple(max(round(n), GHOSTS) for n in (high - low) / self._spacing(setting))
        self._require_countable(shape, "a larger spacing or a smaller box")
        spacing = (high - low) / shape
        self._require_inside(setting.cells, low, high, ON_THE_FACE * spacing, periodic)
        grid = Grid(cast(low, setting.dtype), cast(spacing, setting.dtype), shape, periodic)
        return FixedBox(may_be_large(setting, spacing.min(), shape), grid)

    def _require_countable(self, shape: tuple[int, ...], remedy: str) -> None:
        if math.prod(n + 2 * GHOSTS for n in shape) > LARGEST_COUNT:
            raise MemoryError(
                f"the grid of {self.name!r} would not fit in memory: it has "
                f"{' × '.join(f'{n:,}' for n in shape)} voxels. Use {remedy}"
            )

    def _require_inside(
        self,
        cells: Tissue,
        low: Float[np.ndarray, " d"],
        high: Float[np.ndarray, " d"],
        slack: Float[np.ndarray, " d"],
        periodic: tuple[bool, ...],
    ) -> None:
        position, active = map(concrete, (cells.position, cells.active))
        if position is None or active is None or not active.any():
            return
        least = position[:, active].min(1).astype(float)
        most = position[:, active].max(1).astype(float)
        if (((least < low - slack) | (most > high + slack)) & ~np.array(periodic)).any():
            ends = [", ".join(f"{x:.4g}" for x in end) for end in (least, most)]
            raise ValueError(
                f"cells start outside the box of {self.name!r}. They reach from ({ends[0]}) to "
                f"({ends[1]}); add room for them to move"
            )

    def _initial(self, setting: Setting, space: Space) -> Voxels | Parametrized | Field:
        initial = self.initial
        if self.name in setting.fields:
            return setting.resolve(setting.fields[self.name])
        if gradient_name(self.name) in setting.brought and not self.steady:
            warn(
                f"these cells come from a run with {self.name!r}, but without its field, so that "
                "starts anew. Make the earlier run with store=True"
            )
        if callable(initial):
            return _bound_initial(initial, setting)
        shape = space.grid.shape if isinstance(space, FixedBox) else ()
        if np.shape(initial) not in ((), shape):
            raise ValueError(
                f"the initial values of {self.name!r} must have the shape {shape} of its voxels, "
                f"got {np.shape(initial)}"
            )
        return cast(initial, setting.dtype)


def require_substance(name: str, setting: Setting) -> None:
    names = [event.name for event in setting.events if isinstance(event, Substance)]
    if name not in names:
        hint = suggestion(name, names) if names else "The model has no cbm.Substance."
        raise ValueError(f"unknown substance {name!r}. {hint}")


def _may_be_positive(numbers: PyTree) -> bool:
    return any(known is None or known > 0 for known in map(concrete, jax.tree.leaves(numbers)))


def _checked_box(box: Sequence[ArrayLike | Sequence[float]]) -> tuple[Corner, Corner]:
    if not hasattr(box, "__len__") or len(box) != 2:
        raise ValueError(f"a box is its two corners, (low, high), got {box!r}")
    low, high = (np.asarray(corner, float) for corner in box)
    require_finite("a box", np.append(low, high))
    if max(low.ndim, high.ndim) > 1 or low.ndim * high.ndim and low.shape != high.shape:
        raise ValueError(f"a box's corners must have a number for each axis, got {box!r}")
    if (low >= high).any():
        raise ValueError(f"a box is (low, high), with low < high on every axis, got {box!r}")
    return _plain(low), _plain(high)


def _plain(lengths: np.ndarray) -> Corner:
    return tuple(lengths.tolist()) if lengths.ndim else float(lengths)


def _checked_initial(initial: object) -> PyTree:
    if isinstance(initial, str) or callable(initial):
        return as_function("initial", initial)
    values = vector(initial)  # type: ignore[call-overload]
    require_finite("the initial concentration", values)
    known = concrete(values)
    if known is not None and (known < 0).any():
        raise ValueError(f"the initial concentration must not be negative, got {known.min()}")
    return values


def _bound_initial(function: Callable[..., ArrayLike], setting: Setting) -> Parametrized:
    def value(_: None, position: Float[Array, " d"]) -> Scalar:
        if isinstance(function, Formula):
            result = function.given(None, **dict(zip(AXES, position, strict=False)))
        else:
            result = jnp.asarray(function(position))
        if result.shape:
            raise ValueError(f"an initial concentration must be one number, got {result.shape}")
        return result.astype(setting.dtype)

    example = np.zeros(setting.dimension, setting.dtype)
    return bind_function(value, None, setting.types, setting.dtype, example)[0]
