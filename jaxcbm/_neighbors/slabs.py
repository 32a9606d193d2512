"""Splits space into a slab per device, with equal cell counts, and routes cells between them."""

import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import arange, compact, put, take
from .._core.capacity import Needs
from .._core.domain import Domain, Route, shift
from .._core.reductions import count

BISECTIONS = 40


def borders(domain: Domain, coordinate: Array, alive: Array) -> Array:
    """The quantiles of the coordinate over all devices, between -inf and inf."""
    wanted = (domain.sum(alive) // domain.size + 1) * arange(domain.size)[1:]
    ends = (
        domain.min(jnp.where(alive, coordinate, jnp.inf)),
        domain.max(jnp.where(alive, coordinate, -jnp.inf)),
    )

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        below = alive[None] & (coordinate[None] < middle[:, None])
        enough = domain.add(below.sum(1, dtype=jnp.int32)) >= wanted
        return jnp.where(enough, low, middle), jnp.where(enough, middle, high)

    low, high = (jnp.full(wanted.shape, jnp.where(jnp.isfinite(e), e, 0)) for e in ends)
    inner = lax.fori_loop(0, BISECTIONS, bisect, (low, high))[1]
    return jnp.pad(inner, 1, constant_values=(-jnp.inf, jnp.inf))


def plan_route(
    domain: Domain, first: Array, last: Array, sent: Array, vacant: Array, size: int, hops: int
) -> tuple[Route, Array, Needs]:
    """Routes each `sent` cell to vacant slots of the other devices from `first` to `last`.

    Returns the route, the slots it fills and the sizes it needs. If any device lacks them, the
    route is empty on all.
    """
    offsets, slots, me = domain.offsets(hops), len(sent), domain.index()
    nowhere = slots + arange(size)
    vacancies = compact(vacant, slots)
    send, receive, arrived, largest = [], [], jnp.int32(0), jnp.int32(0)
    for offset in offsets:
        going = sent & (first <= me + offset) & (me + offset <= last)
        coming = shift(count(going), offset, domain.size)
        send.append(compact(going, size))
        receive.append(
            jnp.where(arange(size) < coming, take(vacancies, arrived + arange(size)), nowhere)
        )
        arrived, largest = arrived + coming, jnp.maximum(largest, coming)
    needs = Needs(
        cells=domain.largest(slots - count(vacant) + arrived),
        halo=domain.largest(largest),
        hops=domain.max(jnp.where(sent, jnp.maximum(me - first, last - me), 0)),
    )
    fits = (needs.cells <= slots) & (needs.halo <= size) & (needs.hops <= hops)
    ends = [
        jnp.where(fits, jnp.array(index, jnp.int32).reshape(-1, size), nowhere[None])
        for index in (send, receive)
    ]
    route = Route(ends[0], ends[1], offsets, domain.size)
    return route, marked(route.receive, slots), needs


def marked(indices: Array, slots: int) -> Array:
    mask = jnp.zeros(slots, bool)
    for index in indices:
        mask = put(mask, index, jnp.ones(index.shape, bool))
    return mask


def device_of(coordinate: Array, edges: Array) -> Array:
    return (coordinate[None] >= edges[1:-1, None]).sum(0, dtype=jnp.int32)


def renumber(route: Route, place: Array, size: int) -> Route:
    """The route after cell i moved to `place[i]`, where a place of `size` or more drops it."""
    nowhere = size + arange(route.send.shape[1])[None]

    def moved(index: Array) -> Array:
        new = take(place, index)
        return jnp.where((index < len(place)) & (new < size), new, nowhere)

    return Route(moved(route.send), moved(route.receive), route.offsets, route.devices)
