"""Each optimiser yields its iterates as (u, loss), and returns why it stopped.

An adaptive run jumps by about its tolerance where its steps change, so near the optimum the loss is
rough. Where no step lowers it and the step still wanted is tiny, that counts as convergence.
"""

import functools
import itertools
from collections.abc import Callable, Generator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._core.typing import Scalar
from .linearised import Linearised
from .objective import Objective, Point, TracedVector, Vector, tried

if TYPE_CHECKING:
    import optax

Iterates = Generator[tuple[Vector, float], None, str]
LineSearch = Callable[[Objective, Point, Vector], tuple[Point | None, bool]]
LONGEST = 0.5  # the longest step, in units of each parameter's size
ROUGH = 0.02  # a step below this is within the roughness
HALVINGS = 12  # how often a step is shortened before the search gives up


def lbfgs(objective: Objective, tol: float, search: LineSearch | None = None) -> Iterates:
    """optax's L-BFGS directions, with a line search in Python, where a failed run can be caught."""
    import optax

    search = search or line_search
    transform = optax.scale_by_lbfgs(memory_size=20)
    update = jax.jit(transform.update)
    as_array = functools.partial(jnp.asarray, dtype=objective.dtype)
    now = _first_point(objective)
    yield now.u, now.loss
    size = np.abs(now.gradient).max()
    if size == 0:
        return _without_slope(objective, now)
    state = transform.init(as_array(now.u))
    fresh = True  # whether the memory is empty, so that nothing is known of the curvature
    while True:
        # Scaled, so that the loss's unit does not matter.
        direction, state = update(as_array(now.gradient / size), state, as_array(now.u))
        step = -np.asarray(direction, float)
        curved = not fresh and step @ now.gradient < 0
        if not now.gradient.any():
            return _without_slope(objective, now)
        if not curved:
            step = -0.2 * now.gradient / np.abs(now.gradient).max()
        wanted = np.abs(step).max()
        if curved and wanted < tol:
            return "converged"
        found, bracketed = search(objective, now, step * min(1, LONGEST / wanted))
        if found is None and (bracketed or (curved and wanted < ROUGH)):
            return "converged"
        if found is None and not curved:
            return "stalled"
        # A step along which the slope did not rise would spoil the estimate of the curvature.
        fresh = found is None or (found.u - now.u) @ (found.gradient - now.gradient) <= 0
        if fresh:
            state = transform.init(as_array(now.u))
        if found is not None:
            now = found
            yield now.u, now.loss


def line_search(objective: Objective, now: Point, step: Vector) -> tuple[Point | None, bool]:
    """A lower point if one is found, and else whether the slope turns within the roughness."""
    bracketed = False
    for _ in range(HALVINGS):
        trial = tried(objective.point, now.u + step)
        if trial is not None:
            if trial.loss < now.loss + 1e-4 * (now.gradient @ step):
                return trial, False
            bracketed |= len(step) == 1 and abs(step[0]) < ROUGH and trial.gradient @ step >= 0
        step = step / 3
        if np.abs(step).max() < ROUGH / 200:
            break
    return None, bracketed


def levenberg_marquardt(
    objective: Objective, tol: float, resumed: Vector | None = None
) -> Iterates:
    """Damped Gauss–Newton steps, none longer than `LONGEST`. It may go on from a `resumed` point.

    SciPy's `least_squares` would still need all the tests for stopping that are here, and it moves
    parameters far along directions that the data do not determine.
    """
    u = objective.start if resumed is None else resumed
    damping = 1e-3
    residuals = objective.residuals(u)
    require_finite_start(residuals)
    while True:
        squares = residuals @ residuals
        if u is not resumed:
            yield u, squares / len(residuals)
        jacobian = objective.jacobian(u)
        if not np.isfinite(jacobian).all():
            return "stalled"
        if not jacobian.any():
            return "flat" if squares else "converged"
        linear = Linearised.of(jacobian, objective.dtype)
        step = functools.partial(linear.step, residuals)

        wanted = np.abs(step(0)).max()
        # The undamped step's length squared, in standard errors of the parameters.
        errors = linear.gain(residuals) / (squares or 1) * len(residuals)
        if wanted < tol or errors < 1e-3:
            return "converged"
        for _ in range(HALVINGS):
            while np.abs(step(damping)).max() > LONGEST:
                damping *= 2
            trial = tried(objective.residuals, u + step(damping))
            if trial is not None and trial @ trial < squares:
                u = u + step(damping)
                residuals = trial
                damping /= 10
                break
            length = np.abs(step(damping)).max()
            while np.abs(step(damping)).max() > length / 3:
                damping = 2 * damping + 1e-15
        else:
            return "converged" if wanted < ROUGH or errors < 1 else "stalled"


def with_optax(
    objective: Objective, tol: float, optimizer: "optax.GradientTransformation"
) -> Iterates:
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    @jax.jit
    def update(
        gradient: TracedVector, state: optax.OptState, u: TracedVector, loss: Scalar
    ) -> tuple[TracedVector, optax.OptState]:
        return optimizer.update(
            gradient, state, u, value=loss, grad=gradient, value_fn=objective.scalar
        )

    now = _first_point(objective)
    still = 0  # steps in a row that hardly moved
    state = optimizer.init(jnp.asarray(now.u, objective.dtype))
    # Strong types from the start, or the second update would compile again.
    state = jax.tree.map(lambda a: jnp.asarray(np.asarray(a)) if a.weak_type else a, state)
    first = np.abs(now.gradient).max()
    while True:
        yield now.u, now.loss
        if first == 0:
            return _without_slope(objective, now)
        gradient, u, loss = (
            jnp.asarray(v, objective.dtype) for v in (now.gradient, now.u, now.loss)
        )
        change, state = update(gradient, state, u, loss)
        step = np.asarray(change, float)
        # Small steps alone may only mean a small learning rate.
        settled = np.abs(step).max() < 10 * tol and np.abs(now.gradient).max() <= 1e-2 * first
        still = still + 1 if settled else 0
        if still == 3:
            return "converged"
        trials = (tried(objective.point, now.u + step / 2**k) for k in range(2 * HALVINGS))
        found = next((trial for trial in trials if trial is not None), None)
        if found is None:
            return "stalled"
        now = found


def _without_slope(objective: Objective, now: Point) -> str:
    """Tells an exact minimum from a plateau."""
    around = [tried(objective.point, now.u + way * ROUGH) for way in (-1, 1)]
    return "converged" if all(p is not None and p.loss > now.loss for p in around) else "flat"


def is_lowest_nearby(objective: Objective, u: Vector, loss: float) -> bool:
    """Whether moving any one parameter by 2% or 10% raises the loss. It needs no derivative."""
    for size, axis in itertools.product((5 * ROUGH, -5 * ROUGH, ROUGH, -ROUGH), np.eye(len(u))):
        value = tried(objective.loss, u + size * axis)
        # A loss that changes in jumps may be level within 2%, so a tie only counts at 10%.
        if value is not None and (value < loss or value == loss and abs(size) > ROUGH):
            return False
    return True


def _first_point(objective: Objective) -> Point:
    point = objective.point(objective.start)
    require_finite_start(np.array(point.loss))
    if not np.isfinite(point.gradient).all():
        raise ValueError(f"at the first parameters, {'. Also, '.join(objective.doubts(point.u))}")
    return point


def require_finite_start(values: Float[np.ndarray, "..."]) -> None:
    if not np.isfinite(values).all():
        raise ValueError("the loss or its gradient is not finite at the first parameters")
