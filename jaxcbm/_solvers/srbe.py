"""Backward Euler by matrix-free Newton–GMRES: Algorithm IV of Lötstedt and Mathias."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .._core.arrays import length, max_norm
from .._core.bound import Bound
from .._core.checks import require, require_count
from .._core.typing import Count, Flag, Number, PerCell, Scalar, Vectors
from .._mechanics.system import System
from . import krylov
from .bounds import Adaptive
from .fixed_step import FixedStep
from .solver import Limits, Solver, SolverTraits, Step, StepSize, Work

RESIDUAL = 20  # the largest residual accepted, in Newton tolerances


class _Iterate(NamedTuple):
    position: Vectors
    residual: Vectors
    displacement: PerCell  # the farthest that each cell has been from the start
    iterations: Count
    settled: Flag


class _Implicit(Solver):
    newton_iterations: eqx.AbstractVar[int]
    gmres_iterations: eqx.AbstractVar[int]

    def __check_init__(self) -> None:
        require_count("newton_iterations", self.newton_iterations)
        require_count("gmres_iterations", self.gmres_iterations)

    def traits(self) -> SolverTraits:
        """The record is the solution. GMRES holds about two dozen vectors."""
        return SolverTraits(
            record=lambda x, _: jnp.zeros(x.shape, x.dtype), vectors=24, pair_numbers=5
        )

    def _solve(
        self, system: System, x: Vectors, velocity: Vectors, size: StepSize, tol: Number
    ) -> Step:
        domain = system.domain
        dt = size.dt
        free = system.free[None]
        cells = jnp.maximum(domain.sum(system.free), 1).astype(x.dtype)
        centroid = domain.add(jnp.where(free, x, 0).sum(1, keepdims=True)) / cells
        # Positions cannot be more exact than their rounding, which the stiffness amplifies.
        rounding = float(jnp.finfo(x.dtype).eps) * domain.max(jnp.where(free, jnp.abs(x), 0))
        acceptable = RESIDUAL * (tol * system.diameter + rounding)
        root = _root_of_drag(system, x)

        def error(now: _Iterate) -> Scalar:
            return domain.max(max_norm(now.residual))

        def newton(now: _Iterate) -> _Iterate:
            b = -root * now.residual
            target = tol * jnp.maximum(krylov.norm(domain, b), system.diameter)
            operator = _symmetric_jacobian(system, now.position, dt)
            change = krylov.one_cycle(domain, operator, b, target, self.gmres_iterations) / root
            y = now.position + change
            # From the centroid, or the test would loosen far from the origin.
            extent = krylov.norm(domain, jnp.where(free, y - centroid, 0)) + system.diameter
            settled = krylov.norm(domain, change) < tol * extent + rounding * jnp.sqrt(cells)
            displacement = jnp.maximum(now.displacement, length(y - x))
            return _Iterate(
                y, y - x - dt * system.velocity(y), displacement, now.iterations + 1, settled
            )

        def unfinished(now: _Iterate) -> Flag:
            return (now.iterations < self.newton_iterations) & ~(
                now.settled & (error(now) <= acceptable)
            )

        start = _Iterate(x, -dt * velocity, jnp.zeros_like(x[0]), jnp.int32(0), jnp.array(False))
        end = lax.while_loop(unfinished, newton, start)
        return Step(
            end.position,
            size,
            work=Work(force=1 + end.iterations, jacobian=end.iterations, newton=end.iterations),
            record=end.position,
            displacement=end.displacement,
            converged=error(end) <= acceptable,
        )

    def replay(self, system: System, x: Vectors, state: None, limits: Limits, taken: Step) -> Step:
        """The implicit function theorem: (I − dt·A)·δy = δx + dt·δF, at the solution y."""
        y = taken.record
        size = taken.size
        frozen = lax.stop_gradient(system)
        forcing = x + size.dt * system.velocity(y)
        change = forcing - lax.stop_gradient(forcing)
        # A moved fixed cell is not solved for, but pushes on the free ones.
        pinned = jnp.where(system.free[None], 0, change)
        if system.forces.any_fixed:
            change += size.dt * (frozen.velocity(y + pinned) - frozen.velocity(y))
        operator = _symmetric_jacobian(frozen, y, size.dt)
        root = _root_of_drag(frozen, y)
        solution = lax.custom_linear_solve(
            operator,
            root * (change - pinned),
            lambda _, b: krylov.solve(system.domain, operator, b),
            symmetric=True,
        )
        return Step(y + pinned + solution / root, size)


def _symmetric_jacobian(system: System, x: Vectors, dt: Scalar) -> krylov.Operator:
    """I − dt·A, with the mobility shared between the two sides of A."""
    root = jnp.sqrt(system.mobility)[None]
    if (relative := system.relative_mobility(x)) is None:
        return lambda v: v - dt * root * system.product(x, root * v)
    share = jnp.sqrt(relative)
    return lambda v: v - dt * root / share * system.product(x, root * share * v)


def _root_of_drag(system: System, x: Vectors) -> Vectors:
    relative = system.relative_mobility(x)
    return jnp.sqrt(system.drag[None] if relative is None else system.drag[None] / relative)


class SRBE(_Implicit, Adaptive):
    """Single-rate backward Euler, with no stability limit.

    A step whose equations are not solved well enough is retried at half the size, and counted in
    `sol.stats.rejected`.

    Args:
        tol: the error of one step, in diameters. Default: 0.005.
        newton_tol: the error at which Newton's method and GMRES stop, as a share of `tol`.
            Default: 0.001.
        newton_iterations: the most in one step. Default: 5.
        gmres_iterations: the most in one iteration of Newton's method. Default: 10.
    """

    newton_tol: Number = 0.001
    newton_iterations: int = eqx.field(static=True, default=5)
    gmres_iterations: int = eqx.field(static=True, default=10)

    def __check_init__(self) -> None:
        require("newton_tol", self.newton_tol, above=0)

    def step(self, system: System, x: Vectors, state: None, limits: Limits) -> Step:
        velocity = system.velocity(x)
        size = limits.fit(self._accurate_size(system, velocity, system.acceleration(x, velocity)))
        return self._solve(system, x, velocity, size, self.newton_tol * self.tol)


class BackwardEuler(_Implicit, FixedStep):
    """Backward Euler with a fixed step: first order, and stable at any step.

    Args:
        dt: the length of a step, in the unit of time.
        newton_tol: the error at which Newton's method stops, in diameters. Default: 1e-06.
        newton_iterations: the most in one step. Default: 10.
        gmres_iterations: the most in one iteration of Newton's method. Default: 10.
    """

    newton_tol: Number = 1e-6
    newton_iterations: int = eqx.field(static=True, default=10)
    gmres_iterations: int = eqx.field(static=True, default=10)

    def __check_init__(self) -> None:
        require("newton_tol", self.newton_tol, above=0)

    def step(self, system: System, x: Vectors, state: None, limits: Limits) -> Step:
        size = limits.cut(self.dt, Bound.FIXED)
        return self._solve(system, x, system.velocity(x), size, self.newton_tol)
