"""The built-in pair potentials. Each gives only its energy; x = r − s throughout."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._core.checks import concrete, require
from .._core.functions.by_state import has_states
from .._core.typing import Parameter
from .potential import Potential


class _Adhesive(Potential):
    """Repels below the rest length `s` and attracts from there to the cutoff `r_a`."""

    s: eqx.AbstractVar[Parameter]
    r_a: eqx.AbstractVar[Parameter]

    @property
    def cutoff(self) -> Parameter:
        return self.r_a

    def __check_init__(self) -> None:
        require("the cutoff r_a", self.r_a, above=0)
        require("the rest length s", self.s, above=0)
        if has_states((self.s, self.r_a)):
            return
        s, r_a = ([concrete(v) for v in jax.tree.leaves(p)] for p in (self.s, self.r_a))
        if all(v is not None for v in s + r_a) and max(r_a) < max(s):  # type: ignore[type-var,operator]
            raise ValueError(f"the cutoff r_a = {max(r_a)} is below the rest length s = {max(s)}")  # type: ignore[type-var]


class _Repulsive(Potential):
    """Repels below `s`, which is the cutoff."""

    mu: Parameter = 1.0
    s: Parameter = 1.0

    @property
    def cutoff(self) -> Parameter:
        return self.s

    def __check_init__(self) -> None:
        require("mu", self.mu, at_least=0)
        require("the cutoff s", self.s, above=0)


class Cubic(_Adhesive):
    """A soft push and a pull that fades smoothly, and a good first choice: g = mu · (r − r_a)² · (r
    − s).

    r is the distance between the centres in diameters, and g the force, which is negative where the
    cells repel.

    Args:
        mu: the stiffness, in drag per time. With 5.7, two sisters take about one unit of time to
            move apart. Default: 5.7.
        s: the rest length, in diameters: closer cells repel, and further ones attract. Default: 1.
        r_a: the distance from which there is no force, in diameters. Default: 1.5.

    Example:
        >>> law = cbm.potentials.Cubic(mu=5.7)
        >>> [round(float(law.force(r)), 2) for r in (0.5, 1.0, 1.2)]
        [-2.85, 0.0, 0.1]
    """

    mu: Parameter = 5.7
    s: Parameter = 1.0
    r_a: Parameter = 1.5

    def __check_init__(self) -> None:
        require("mu", self.mu, at_least=0)

    def energy(self, r: Float[Array, "*pairs"]) -> Float[Array, "*pairs"]:
        u = r - self.r_a
        return u * u * u * (self.mu / 4 * u + self.mu / 3 * (self.r_a - self.s))


class Linear(_Adhesive):
    """A spring: g = mu · (r − s). With r_a = s it only repels. Otherwise it jumps to 0 at r_a.

    r is the distance between the centres in diameters, and g the force, which is negative where the
    cells repel.

    Args:
        mu: the stiffness, in drag per time. Default: 1.
        s: the rest length, in diameters: closer cells repel, and further ones attract. Default: 1.
        r_a: the distance from which there is no force, in diameters. Default: 1.5.
    """

    mu: Parameter = 1.0
    s: Parameter = 1.0
    r_a: Parameter = 1.5

    def __check_init__(self) -> None:
        require("mu", self.mu, at_least=0)

    def energy(self, r: Float[Array, "*pairs"]) -> Float[Array, "*pairs"]:
        return self.mu / 2 * (r - self.s) ** 2


class LinearExponential(_Adhesive):
    """A spring whose pull fades: g = mu · (r − s) · exp(−a · (r − s)).

    r is the distance between the centres in diameters, and g the force, which is negative where the
    cells repel.

    Args:
        mu: the stiffness, in drag per time. Default: 15.
        s: the rest length, in diameters: closer cells repel, and further ones attract. Default: 1.
        r_a: the distance from which there is no force, in diameters. Default: 1.5.
        a: how fast the attraction fades, per diameter. Default: 5.
    """

    mu: Parameter = 15.0
    s: Parameter = 1.0
    r_a: Parameter = 1.5
    a: Parameter = 5.0

    def __check_init__(self) -> None:
        require("mu", self.mu, at_least=0)
        require("a", self.a, above=0)

    def energy(self, r: Float[Array, "*pairs"]) -> Float[Array, "*pairs"]:
        return self.mu * _decaying_spring(r - self.s, self.a)


class GeneralizedLinearSpring(_Adhesive):
    """Chaste's spring: g = mu · ln(1 + r − s) up to s, and then mu · (r − s) · exp(−a · (r − s)).

    r is the distance between the centres in diameters, and g the force, which is negative where the
    cells repel.

    Args:
        mu: the stiffness, in drag per time. Chaste's own is 15 per hour. Default: 1.
        s: the rest length, in diameters: closer cells repel, and further ones attract. Default: 1.
        r_a: the distance from which there is no force, in diameters. Default: 1.5.
        a: how fast the attraction fades, per diameter. Default: 5.
    """

    mu: Parameter = 1.0
    s: Parameter = 1.0
    r_a: Parameter = 1.5
    a: Parameter = 5.0

    def __check_init__(self) -> None:
        require("mu", self.mu, at_least=0)
        require("a", self.a, above=0)

    @property
    def core(self) -> Parameter:
        return self.s - 1

    def energy(self, r: Float[Array, "*pairs"]) -> Float[Array, "*pairs"]:
        compressed = _logarithmic_spring(r + (1 - self.s))
        return self.mu * jnp.where(r <= self.s, compressed, _decaying_spring(r - self.s, self.a))


class PiecewisePolynomial(Potential):
    """A pull less a push, each up to its own range: g = mu_a · (1 − r/r_a)^(n+1) − mu_r · (1 −
    r/r_r)^(p+1).

    r is the distance between the centres in diameters, and g the force, which is negative where the
    cells repel.

    Args:
        mu_a: the strength of the pull, in drag · diameters per time. Default: 40.
        mu_r: that of the push, in the same unit. Default: 160.
        r_a: the range of the pull, in diameters. Default: 1.5.
        r_r: that of the push, in diameters. Default: 1.2.
        n: sets the power of the pull. Default: 1.
        p: sets that of the push. Default: 1.
    """

    mu_a: Parameter = 40.0
    mu_r: Parameter = 160.0
    r_a: Parameter = 1.5
    r_r: Parameter = 1.2
    n: float = eqx.field(static=True, default=1)
    p: float = eqx.field(static=True, default=1)

    def __check_init__(self) -> None:
        for name in ("mu_a", "mu_r", "n", "p"):
            require(name, getattr(self, name), at_least=0)
        require("the cutoff r_a", self.r_a, above=0)
        require("r_r", self.r_r, above=0)

    @property
    def cutoff(self) -> Parameter:
        return jnp.maximum(self.r_a, self.r_r)

    def energy(self, r: Float[Array, "*pairs"]) -> Float[Array, "*pairs"]:
        return self.mu_r * _ramp(r, self.r_r, self.p) - self.mu_a * _ramp(r, self.r_a, self.n)


class PhysiCell(Potential):
    """PhysiCell's law: g = c_a · (1 − r/r_a)², less c_r · (1 − r)² where the cells overlap.

    r is the distance between the centres in diameters, and g the force, which is negative where the
    cells repel.

    Args:
        c_a: the strength of adhesion, in drag · length per time, whatever the size of the pair.
            PhysiCell's own are in µm per minute. Default: 0.4.
        c_r: that of repulsion, in the same unit. Default: 10.
        r_a: the distance from which there is no force, in diameters. Default: 1.25.
    """

    size_power: ClassVar[int] = 1

    c_a: Parameter = 0.4
    c_r: Parameter = 10.0
    r_a: Parameter = 1.25

    def __check_init__(self) -> None:
        require("c_a", self.c_a, at_least=0)
        require("c_r", self.c_r, at_least=0)
        require("the cutoff r_a", self.r_a, at_least=1)

    @property
    def cutoff(self) -> Parameter:
        return self.r_a

    def energy(self, r: Float[Array, "*pairs"]) -> Float[Array, "*pairs"]:
        return self.c_r * _ramp(r, 1, 1) - self.c_a * _ramp(r, self.r_a, 1)


class Morse(_Adhesive):
    """Morse's law: g = 4m · (exp(−a · (r − s)) − exp(−2a · (r − s))).

    r is the distance between the centres in diameters, and g the force, which is negative where the
    cells repel.

    Args:
        m: the strength, in drag · diameters per time. Default: 1.
        s: the rest length, in diameters: closer cells repel, and further ones attract. Default: 1.
        r_a: the distance from which there is no force, in diameters. Default: 1.5.
        a: how fast the attraction fades, per diameter. Default: 5.
    """

    m: Parameter = 1.0
    s: Parameter = 1.0
    r_a: Parameter = 1.5
    a: Parameter = 5.0

    def __check_init__(self) -> None:
        require("m", self.m, at_least=0)
        require("a", self.a, above=0)

    def energy(self, r: Float[Array, "*pairs"]) -> Float[Array, "*pairs"]:
        return 2 * self.m / self.a * (1 - jnp.exp(-self.a * (r - self.s))) ** 2


class LennardJones(_Adhesive):
    """A force of the Lennard-Jones form, which is very stiff: g = −4m · ((s/r)¹² − (s/r)⁶).

    r is the distance between the centres in diameters, and g the force, which is negative where the
    cells repel.

    Args:
        m: the strength, in drag · diameters per time. Default: 1.
        s: the rest length, in diameters: closer cells repel, and further ones attract. Default: 1.
        r_a: the distance from which there is no force, in diameters. Default: 1.5.
    """

    m: Parameter = 1.0
    s: Parameter = 1.0
    r_a: Parameter = 1.5

    def __check_init__(self) -> None:
        require("m", self.m, at_least=0)

    def energy(self, r: Float[Array, "*pairs"]) -> Float[Array, "*pairs"]:
        return 4 * self.m * self.s * ((self.s / r) ** 11 / 11 - (self.s / r) ** 5 / 5)


class Hertz(_Repulsive):
    """Elastic spheres that only repel: g = −mu · (s − r)^1.5.

    r is the distance between the centres in diameters, and g the force, which is negative where the
    cells repel.

    Args:
        mu: the stiffness, in drag per time. Default: 1.
        s: the distance from which there is no force, in diameters. Default: 1.
    """

    def energy(self, r: Float[Array, "*pairs"]) -> Float[Array, "*pairs"]:
        overlap = jnp.where(r < self.s, self.s - r, 1)
        return jnp.where(r < self.s, self.mu / 2.5 * overlap * overlap * jnp.sqrt(overlap), 0)


class Logarithmic(_Repulsive):
    """A push that grows without bound as cells close in: g = mu · ln(1 + r − s).

    r is the distance between the centres in diameters, and g the force, which is negative where the
    cells repel.

    Args:
        mu: the stiffness, in drag per time. Default: 1.
        s: the distance from which there is no force, in diameters. Default: 1.
    """

    @property
    def core(self) -> Parameter:
        return self.s - 1

    def energy(self, r: Float[Array, "*pairs"]) -> Float[Array, "*pairs"]:
        return self.mu * _logarithmic_spring(r + (1 - self.s))


class LinearLogarithmic(_Repulsive):
    """A push that starts gently and grows without bound: g = mu · (s − r) · ln(1 + r − s).

    r is the distance between the centres in diameters, and g the force, which is negative where the
    cells repel.

    Args:
        mu: the stiffness, in drag per time. Default: 1.
        s: the distance from which there is no force, in diameters. Default: 1.
    """

    @property
    def core(self) -> Parameter:
        return self.s - 1

    def energy(self, r: Float[Array, "*pairs"]) -> Float[Array, "*pairs"]:
        y = r + (1 - self.s)
        return -self.mu * y * ((y - 2) / 2 * jnp.log(y) - y / 4 + 1)


class HardCore(_Repulsive):
    """A push that is infinite at a core, where r = s − 2r_n: g = mu · (r − s) / (r − s + 2r_n).

    r is the distance between the centres in diameters, and g the force, which is negative where the
    cells repel.

    Args:
        mu: the strength, in drag · diameters per time. Default: 1.
        s: the distance from which there is no force, in diameters. Default: 1.
        r_n: half the deepest overlap, in diameters. Default: 0.3.
    """

    r_n: Parameter = 0.3

    def __check_init__(self) -> None:
        require("r_n", self.r_n, above=0)

    @property
    def core(self) -> Parameter:
        return self.s - 2 * self.r_n

    def energy(self, r: Float[Array, "*pairs"]) -> Float[Array, "*pairs"]:
        return self.mu * (r - 2 * self.r_n * jnp.log(r - self.core))


def _decaying_spring(x: Float[Array, "*pairs"], a: Parameter) -> Float[Array, "*pairs"]:
    return (1 - jnp.exp(-a * x) * (a * x + 1)) / (a * a)


def _logarithmic_spring(y: Float[Array, "*pairs"]) -> Float[Array, "*pairs"]:
    return y * jnp.log(y) - y + 1


def _ramp(r: Float[Array, "*pairs"], end: Parameter, power: float) -> Float[Array, "*pairs"]:
    """The energy whose force is −(1 − r/end)₊^(power+1)."""
    inside = r < end
    base = jnp.where(inside, 1 - r / end, 1)
    exponent = int(power) + 2 if float(power).is_integer() else power + 2
    return jnp.where(inside, end / exponent * base**exponent, 0)
