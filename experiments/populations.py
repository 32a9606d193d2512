"""Living tissues whose gradients are compared with secants.

Lengths are in diameters and times in hours, unless a model says otherwise.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcbm as cbm

Cubic = cbm.potentials.Cubic


class Population(NamedTuple):
    model: Callable[..., cbm.Model]  # of the parameters, by name
    parameters: dict[str, float]
    cells: cbm.Cells
    t_end: float
    seeds: int = 8  # over which its secants are averaged

    def run(self, logarithms: jax.Array, seed: int, **options: object) -> cbm.Solution:
        """With each parameter multiplied by the exponential of its entry."""
        factors = jnp.exp(logarithms)
        values = {name: v * factors[k] for k, (name, v) in enumerate(self.parameters.items())}
        options = {"solver": cbm.Chebyshev(), "gradient": "population"} | options
        return cbm.simulate(self.model(**values), self.cells, self.t_end, seed=seed, **options)

    def statistics(self, logarithms: jax.Array, seed: int = 0, **options: object) -> jax.Array:
        """The logarithms of the number of living cells and of the radius of gyration."""
        end = self.run(logarithms, seed, **options).final
        living = end.weight * ~end.state.get("dead", np.False_)
        return jnp.log(jnp.stack([living.sum(), cbm.losses.radius_of_gyration(end)]))


def clock(cycle: float) -> cbm.CellCycle:
    return cbm.CellCycle(cycle, 0.2 * cycle, stagger=True)


def ball(n: int, dimension: int, **values: object) -> cbm.Cells:
    return cbm.Cells(cbm.lattices.ball(n, dimension=dimension, jitter=0.02), **values)


def of_all_sizes(n: int, dimension: int) -> cbm.Cells:
    """Spread over a cycle that ends at the radius 0.56."""
    volumes = 2 ** -np.random.default_rng(0).uniform(size=n)
    return ball(n, dimension, radius=0.56 * volumes ** (1 / dimension))


def starving(cycle, uptake, quiescent, necrotic, mu, medium=12.0, points=21):
    nutrient = cbm.Nutrient(
        100.0, uptake, medium, points=points, quiescent_below=quiescent, necrotic_below=necrotic
    )
    return cbm.Model(Cubic(mu), [clock(cycle), nutrient])


def crowded(cycle, death, pressure, mu):
    events = [clock(cycle), cbm.Death(death), cbm.ContactInhibition(pressure)]
    return cbm.Model(Cubic(mu), events, external=[cbm.walls.Sphere((0.0, 0.0), 14.0)])


def monolayer(cycle, mu, rest_length):
    return cbm.Model(Cubic(mu, rest_length), [clock(cycle)])


def by_size(growth, size, mu):
    return cbm.Model(Cubic(mu), [cbm.Growth(growth), cbm.DivideAtSize(size)])


def cleared(growth, uptake, quiescent, necrotic, shrink_time):
    nutrient = cbm.Nutrient(
        100.0,
        uptake,
        30.0,
        points=41,
        quiescent_below=quiescent,
        necrotic_below=necrotic,
        shrink_time=shrink_time,
    )
    return cbm.Model(Cubic(), [cbm.Growth(growth), cbm.DivideAtSize(0.56), nutrient])


def spheroid(cycle, uptake, quiescent, necrotic, shrink_time):
    """In micrometres and days."""
    gates = {"quiescent_below": quiescent, "necrotic_below": necrotic, "shrink_time": shrink_time}
    nutrient = cbm.Nutrient(1e6, uptake, 300.0, points=25, **gates)
    return cbm.Model(Cubic(140.0), [clock(cycle), nutrient])


def inhibited(cycle, death, pressure, shrink_time):
    death = cbm.Death(death, shrink_time=shrink_time)
    return cbm.Model(Cubic(), [clock(cycle), death, cbm.ContactInhibition(pressure)])


def mixed(fast, slow, noise, adhesion):
    mean, sd = (cbm.ByType({"fast": k * fast, "slow": k * slow}) for k in (1, 0.2))
    return cbm.Model(
        Cubic(),
        [cbm.CellCycle(mean, sd, stagger=True)],
        adhesion=cbm.ByPair({("fast", "slow"): adhesion}, 1.0),
        noise=noise,
    )


def switching(stem, mature, switch, death):
    def differentiate(cell, dt, rate):
        return {"type": jnp.where(cell.happens(rate), cell.type_index("mature"), cell.type)}

    mean, sd = (cbm.ByType({"stem": k * stem, "mature": k * mature}) for k in (1, 0.2))
    events = [
        cbm.CellCycle(mean, sd, stagger=True),
        cbm.Rule(differentiate, params=switch),
        cbm.Death(cbm.ByType({"mature": death}, 0.0)),
    ]
    return cbm.Model(Cubic(), events)


# The shear stiffness was chosen on the first two, and the band at a threshold on the first and the
# third. The two hollow tissues, which have shrinking dead cells, also shaped the method's form.
POPULATIONS = {
    "Nutrient, lingering dead cells, 3D": Population(
        starving,
        {"cycle": 24.0, "uptake": 24.0, "quiescent": 0.3, "necrotic": 0.22, "mu": 5.7},
        ball(100, 3),
        168.0,
    ),
    "Pressure and death in a dish, at homeostasis, 2D": Population(
        crowded,
        {"cycle": 24.0, "death": 0.012, "pressure": 2.0, "mu": 5.7},
        ball(500, 2),
        240.0,
        seeds=64,
    ),
    "Nutrient, size division, shrinking dead cells, 2D": Population(
        cleared,
        {"growth": 0.029, "uptake": 1.5, "quiescent": 0.3, "necrotic": 0.22, "shrink_time": 48.0},
        of_all_sizes(50, 2),
        192.0,
    ),
    "Clocks, 2D": Population(
        monolayer, {"cycle": 24.0, "mu": 5.7, "rest_length": 1.0}, ball(60, 2), 108.0
    ),
    "Division at a size, 3D": Population(
        by_size, {"growth": 0.029, "size": 0.56, "mu": 5.7}, of_all_sizes(100, 3), 108.0
    ),
    "Nutrient, shrinking dead cells, µm and days, 3D": Population(
        spheroid,
        {"cycle": 1.0, "uptake": 900.0, "quiescent": 0.25, "necrotic": 0.12, "shrink_time": 2.0},
        cbm.Cells(20 * ball(100, 3).positions, radius=10.0),
        9.0,
    ),
    "Pressure and death, growing, 3D": Population(
        inhibited,
        {"cycle": 18.0, "death": 0.005, "pressure": 3.0, "shrink_time": 12.0},
        ball(100, 3),
        120.0,
    ),
    "Noise and two types, 2D": Population(
        mixed,
        {"fast": 20.0, "slow": 30.0, "noise": 0.005, "adhesion": 0.3},
        ball(60, 2, type=np.arange(60) % 2, type_names=["fast", "slow"]),
        108.0,
    ),
    "A random switch of type, 3D": Population(
        switching,
        {"stem": 18.0, "mature": 48.0, "switch": 0.01, "death": 0.005},
        ball(100, 3, type="stem", type_names=["stem", "mature"]),
        120.0,
    ),
}
