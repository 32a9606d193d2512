"""Splits space into a slab per device, with equal cell counts, and routes cells between them.

A rebuild plans two routes. The migration moves each cell to the device whose slab it is in. The
halo copies the cells near a border into vacant slots of the devices beyond it, and is applied again
before every sum over pairs. Compiled code needs fixed shapes, so a route has a buffer of fixed size
for each device that it talks to, and pads it with slots past the end, to which nothing is written.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from .._core.arrays import arange, compact, put, take
from .._core.capacity import Needs
from .._core.devices.domain import Domain, Route, shift
from .._core.numerics.reductions import count
from .._core.typing import Count, Labels, Mask, PerCell

BISECTIONS = 40
_Bracket = tuple[Float[Array, " borders"], Float[Array, " borders"]]


def borders(domain: Domain, coordinate: PerCell, alive: Mask) -> Float[Array, " devices+1"]:
    """The quantiles of the coordinate over all devices, between -inf and inf.

    They are found by bisection, for which the devices exchange only counts and no cells.
    """
    wanted = (domain.sum(alive) // domain.size + 1) * arange(domain.size)[1:]
    ends = (
        domain.min(jnp.where(alive, coordinate, jnp.inf)),
        domain.max(jnp.where(alive, coordinate, -jnp.inf)),
    )

    def bisect(_: Count, bracket: _Bracket) -> _Bracket:
        low, high = bracket
        middle = (low + high) / 2
        below = alive[None] & (coordinate[None] < middle[:, None])
        enough = domain.add(below.sum(1, dtype=jnp.int32)) >= wanted
        return jnp.where(enough, low, middle), jnp.where(enough, middle, high)

    # The ends are infinite if no cell is alive.
    low, high = (jnp.full(wanted.shape, jnp.where(jnp.isfinite(e), e, 0)) for e in ends)
    inner = lax.fori_loop(0, BISECTIONS, bisect, (low, high))[1]
    return jnp.pad(inner, 1, constant_values=(-jnp.inf, jnp.inf))


def plan_route(
    domain: Domain, first: Labels, last: Labels, sent: Mask, vacant: Mask, size: int, hops: int
) -> tuple[Route, Mask, Needs]:
    """Routes each `sent` cell to vacant slots of the other devices from `first` to `last`.

    Up to `size` cells go to any one device, which may be up to `hops` devices away. Returns the
    route, the slots it fills and the sizes it needs. If any device lacks those sizes, the route is
    empty on all, so that no cell is lost before the buffers have grown.
    """
    offsets = domain.offsets(hops)
    slots = len(sent)
    me = domain.index()
    nowhere = slots + arange(size)  # distinct, as `put` requires
    vacancies = compact(vacant, slots)
    send = []
    receive = []
    arrived = jnp.int32(0)
    largest = jnp.int32(0)
    for offset in offsets:
        # All devices send `offset` devices on at once, so each hears from the one as far back.
        going = sent & (first <= me + offset) & (me + offset <= last)
        coming = shift(count(going), offset, domain.size)
        send.append(compact(going, size))
        # These arrivals take the vacancies after those of the earlier offsets.
        receive.append(
            jnp.where(arange(size) < coming, take(vacancies, arrived + arange(size)), nowhere)
        )
        arrived = arrived + coming
        largest = jnp.maximum(largest, coming)
    # Each need is a maximum over the devices, so they all agree on whether the route fits.
    needs = Needs(
        cells=domain.largest(slots - count(vacant) + arrived),
        halo=domain.largest(largest),
        hops=domain.max(jnp.where(sent, jnp.maximum(me - first, last - me), 0)),
    )
    fits = (needs.cells <= slots) & (needs.halo <= size) & (needs.hops <= hops)
    sources, targets = (
        jnp.where(fits, jnp.array(index, jnp.int32).reshape(-1, size), nowhere[None])
        for index in (send, receive)
    )
    route = Route(sources, targets, offsets, domain.size)
    return route, marked(route.receive, slots), needs


def marked(indices: Int[Array, "offsets halo"], slots: int) -> Mask:
    """The slots that one end of a route lists."""
    mask = jnp.zeros(slots, bool)
    # A cell may go to several devices, and `put` requires distinct indices.
    for index in indices:
        mask = put(mask, index, jnp.ones(index.shape, bool))
    return mask


def device_of(coordinate: PerCell, edges: Float[Array, " devices+1"]) -> Labels:
    return (coordinate[None] >= edges[1:-1, None]).sum(0, dtype=jnp.int32)


def renumber(route: Route, place: Labels, size: int) -> Route:
    """The route after cell i moved to `place[i]`, where a place of `size` or more drops it."""
    nowhere = size + arange(route.send.shape[1])[None]

    def moved(index: Int[Array, "offsets halo"]) -> Int[Array, "offsets halo"]:
        new = take(place, index)
        return jnp.where((index < len(place)) & (new < size), new, nowhere)

    return Route(moved(route.send), moved(route.receive), route.offsets, route.devices)
