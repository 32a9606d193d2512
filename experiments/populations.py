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


def stirred(cycle, uptake, arrest, necrosis):
    """In micrometres and days, with oxygen held at the spheroid's surface."""
    events = [
        clock(cycle),
        cbm.Substance("oxygen", 1e6, uptake=uptake, boundary=1.0, steady=True, points=24),
        cbm.Response("oxygen", raises="division", base=0.0, to=1 / cycle, half_max=arrest, power=6),
        cbm.Response(
            "oxygen",
            lowers="necrosis",
            base=1.0,
            to=0.0,
            half_max=necrosis,
            power=8,
            shrink_time=np.inf,
        ),
    ]
    return cbm.Model(Cubic(140.0), events)


def self_inhibiting(cycle, secretion, decay, diffusion):
    events = [
        clock(cycle),
        cbm.Substance("chalone", diffusion, decay=decay, secretion=secretion, box=(-32, 32)),
        cbm.Response("chalone", lowers="division", to=0.0, half_max=1.0, power=3),
    ]
    return cbm.Model(Cubic(), events)


def competing(winner, loser, killing, half_max):
    mean, sd = (cbm.ByType({"winner": k * winner, "loser": k * loser}) for k in (1, 0.2))
    kill = cbm.Response(
        "contact with winner", raises="death", to=killing, half_max=half_max, type="loser"
    )
    return cbm.Model(Cubic(), [cbm.CellCycle(mean, sd, stagger=True), kill])


def bonded(stiffness, formation, breakage, mu):
    bonds = cbm.Bonds(stiffness, 0.6, formation_rate=formation, breakage_rate=breakage)
    return cbm.Model(Cubic(mu), [clock(24.0), bonds])


def resting(stiffness, formation, breakage):
    bonds = cbm.Bonds(
        stiffness, 0.6, formation_rate=formation, breakage_rate=breakage, interval=0.5
    )
    return cbm.Model(Cubic(), [bonds])


def aggregating(drift, decay, mu):
    signal = cbm.Substance("signal", 20.0, decay=decay, secretion=1.0, box=(-24, 24), steady=True)
    return cbm.Model(Cubic(mu), [clock(24.0), signal, cbm.Chemotaxis("signal", drift=drift)])


def attacked(killing, speed, bias):
    """Crawling killers start outside a colony."""
    events = [
        cbm.Substance(
            "lure",
            50.0,
            decay=0.5,
            secretion=cbm.ByType({"prey": 1.0}, 0.0),
            box=(-26, 26),
            spacing=2.0,
            steady=True,
        ),
        cbm.Motility(cbm.ByType({"killer": speed}, 0.0), 2.0),
        cbm.Chemotaxis("lure", bias=bias),
        cbm.Response("contact with killer", raises="death", to=killing, half_max=0.5, type="prey"),
    ]
    adhesion = cbm.ByPair({("prey", "prey"): 1.0}, 0.0)
    return cbm.Model(Cubic(), events, adhesion=adhesion, external=[cbm.walls.Sphere((0, 0), 24.0)])


# The shear stiffness was chosen on the first two, and the band at a threshold on the first and the
# third. The two hollow tissues, which have shrinking dead cells, also shaped the method's form.
def gated(g1: float, s: float, uptake: float, half_max: float) -> cbm.Model:
    phases = [
        cbm.Phase("G1", g1, distribution="exponential"),
        cbm.Phase("S", s),
        cbm.Phase("G2", 5.0),
    ]
    events = [
        cbm.PhasedCycle(phases, stagger=True),
        cbm.Substance("oxygen", 100.0, uptake=uptake, boundary=1.0, steady=True),
        cbm.Response("oxygen", raises="G1 exit", base=0.0, to=1 / g1, half_max=half_max, power=6),
    ]
    return cbm.Model(Cubic(), events)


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
    "Oxygen at the surface, responses, µm and days, 3D": Population(
        stirred,
        {"cycle": 1.0, "uptake": 700.0, "arrest": 0.45, "necrosis": 0.15},
        cbm.Cells(20 * ball(100, 3).positions, radius=10.0),
        7.0,
    ),
    "A secreted inhibitor of division, 2D": Population(
        self_inhibiting,
        {"cycle": 20.0, "secretion": 0.5, "decay": 0.2, "diffusion": 10.0},
        ball(60, 2),
        144.0,
    ),
    "Killing on contact between two clones, 2D": Population(
        competing,
        {"winner": 36.0, "loser": 20.0, "killing": 0.04, "half_max": 1.5},
        ball(
            300,
            2,
            type=np.random.default_rng(0).integers(2, size=300),
            type_names=["winner", "loser"],
        ),
        72.0,
    ),
    "Strong bonds that compress a growing colony, 2D": Population(
        bonded, {"stiffness": 1.0, "formation": 0.3, "breakage": 0.5, "mu": 5.7}, ball(150, 2), 48.0
    ),
    "Drift up a secreted signal, 2D": Population(
        aggregating, {"drift": 2.0, "decay": 0.2, "mu": 5.7}, ball(100, 2), 72.0
    ),
    "Killers that crawl into a colony, 2D": Population(
        attacked,
        {"killing": 0.1, "speed": 1.0, "bias": 0.3},
        cbm.Cells(
            np.vstack([ball(500, 2).positions, cbm.lattices.shell(60, distance=20.0, dimension=2)]),
            type=["prey"] * 500 + ["killer"] * 60,
        ),
        72.0,
    ),
    "Weak bonds that form and break, no growth, 2D": Population(
        resting, {"stiffness": 0.2, "formation": 0.5, "breakage": 0.5}, ball(400, 2), 40.0
    ),
    "Phases, with G1 gated by oxygen, 2D": Population(
        gated, {"g1": 8.0, "s": 8.0, "uptake": 2.0, "half_max": 0.5}, ball(400, 2), 72.0
    ),
}
