"""Polar sheets: the cost of a step, population gradients, and the gallery's two scenarios.

python -m experiments.epithelia [cost] [gradients] [scenarios]
"""

import functools
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxcbm as cbm

from .common import best_times, print_table

CELLS = 20_000
SEEDS = 12
SECANT = 0.1  # the share by which a parameter is raised and lowered
IN_PLANE = cbm.DivisionAxis("polarity", across=True)


def sphere_of(n: int) -> cbm.Cells:
    """One close-packed layer."""
    positions = cbm.lattices.shell(n, distance=(n * 3**0.5 / (8 * np.pi)) ** 0.5)
    return cbm.Cells(positions, state={"polarity": positions})


def cost() -> None:
    cells = sphere_of(CELLS)
    terms = ([], [cbm.Bending(1.0)], [cbm.Bending(1.0), cbm.PolarAdhesion(0.1)])
    growth = [cbm.CellCycle(240.0, 20.0, stagger=True), IN_PLANE]
    rows = []
    for solver in (cbm.Multirate(), cbm.Chebyshev()):
        for name, events in (("relaxing", []), ("dividing", growth)):
            models = [cbm.Model(cbm.potentials.Cubic(), [*events, *own]) for own in terms]
            runs = [functools.partial(cbm.simulate, m, cells, 10.0, solver=solver) for m in models]
            steps = np.array([run().stats.steps for run in runs])
            each = np.array(best_times(runs, repeats=12)) / steps
            counts = " / ".join(map(str, steps))
            rows.append(
                [f"{type(solver).__name__}, {name}", 1e3 * each[0], *each[1:] / each[0], counts]
            )
    print_table(["Run", "Plain (ms)", "Bending", "With PolarAdhesion", "Steps"], rows)


def on_a_sphere(cycle: float, seed: int, gradient: str) -> cbm.Cells:
    """A contact-inhibited patch spreads between two spherical walls. It has no polarity."""
    walls = [
        cbm.walls.Sphere((0, 0, 0), 7.5, 200.0, inside=False),
        cbm.walls.Sphere((0, 0, 0), 8.5, 200.0),
    ]
    events = [cbm.CellCycle(cycle, cycle / 8, stagger=True), cbm.ContactInhibition(3.0)]
    model = cbm.Model(cbm.potentials.Cubic(20.0), events, external=walls)
    cells = cbm.Cells(cbm.lattices.shell(930, distance=8.0)[:60])
    options = {"solver": cbm.Chebyshev(), "seed": seed, "gradient": gradient}
    return cbm.simulate(model, cells, 48.0, **options).final


def confluent(number: float, seed: int, gradient: str) -> cbm.Cells:
    """It has covered its sphere, and turns over. The `number` scales the pressure that stops it."""
    surface = cbm.walls.External(lambda x, radius, _: 50 * (jnp.linalg.norm(x) - 8) ** 2)
    events = [cbm.CellCycle(16.0, 2.0, stagger=True), cbm.ContactInhibition(3 * number / 16)]
    model = cbm.Model(cbm.potentials.Cubic(20.0), [*events, cbm.Death(0.01)], external=[surface])
    cells = cbm.Cells(cbm.lattices.shell(930, distance=8.0)[:100])
    return cbm.simulate(model, cells, 150.0, cbm.Chebyshev(), seed=seed, gradient=gradient).final


def cyst(cycle: float, seed: int, gradient: str) -> cbm.Cells:
    events = [cbm.Bending(2.0, 0.12), cbm.PolarAdhesion(0.6), cbm.Lumen(0.2), IN_PLANE]
    model = cbm.Model(
        cbm.potentials.Cubic(30.0), [*events, cbm.CellCycle(cycle, cycle / 8, stagger=True)]
    )
    options = {"solver": cbm.Chebyshev(), "seed": seed, "gradient": gradient}
    return cbm.simulate(model, sphere_of(100), 48.0, **options).final


def sizes(tissue, cycle, seed: int, gradient: str = "path") -> jax.Array:
    """The logarithms of the count and of the radius of gyration."""
    cells = tissue(cycle, seed, gradient)
    shares = (cells.weight / cells.count)[:, None]
    offsets = cells.positions - (shares * cells.positions).sum(0)
    return jnp.log(jnp.array([cells.count, (shares * offsets**2).sum() ** 0.5]))


def gradients() -> None:
    """Slopes in the logarithm of each tissue's number, with their standard errors over seeds."""
    warnings.filterwarnings("ignore", "a population gradient leaves out")
    rows = []
    for tissue in (on_a_sphere, confluent, cyst):
        slopes = []
        for seed in range(SEEDS):
            of_cycle = functools.partial(sizes, tissue, seed=seed, gradient="population")
            gradient = jax.jvp(of_cycle, (16.0,), (16.0,))[1]
            ends = [sizes(tissue, 16.0 * np.exp(way * SECANT), seed) for way in (-1, 1)]
            slopes.append([gradient, (ends[1] - ends[0]) / (2 * SECANT)])
        means = np.mean(slopes, 0)
        errors = np.std(slopes, 0, ddof=1) / SEEDS**0.5
        for k, measure in enumerate(("count", "radius of gyration")):
            both = [f"{m:.3f} ± {e:.3f}" for m, e in zip(means[:, k], errors[:, k], strict=True)]
            rows.append([tissue.__name__, measure, *both, f"{means[0, k] / means[1, k] - 1:+.0%}"])
    print_table(["Sheet", "Measure", "Population gradient", "Secant", "Off by"], rows)


def scenarios() -> None:
    rows = []
    for seed in range(3):
        run = cbm.read_scenario("cyst").simulate(seed=seed)
        sheets = [cbm.measure.sheet(frame) for frame in [*run.frames, run.final]]
        closed = all(np.isfinite(sheet.lumen_volume) for sheet in sheets)
        thickest = max(float(sheet.local_thickness.max()) for sheet in sheets)
        volumes = (float(sheet.lumen_volume) for sheet in (sheets[0], sheets[-1]))
        rows.append([seed, len(run.final), float(run.t), closed, thickest, *volumes])
    print_table(["Seed", "Cells", "Hours", "Closed", "Thickest (µm)", "Lumen (µm³)", "End"], rows)

    rows = []
    changes = {"as shipped": {}, "no wedging": {"wedging.bottle": 0.06}}
    changes["no divisions"] = {"mean.bottle": 1e6}
    for name, values in changes.items():
        for seed in range(3):
            final = cbm.read_scenario("invagination", values).simulate(seed=seed).final
            height = np.asarray(final["z"])
            patch = np.asarray(final.type) == 1
            closed = bool(np.isfinite(cbm.measure.sheet(final).lumen_volume))
            # From the highest of the other cells down to the patch's middle. A bulge is negative.
            near_axis = np.argsort(np.hypot(*np.asarray(final.positions)[patch, :2].T))[:5]
            depth = height[~patch].max() - height[patch][near_axis].mean()
            rows.append([name, seed, int(patch.sum()), closed, depth])
    print_table(["Invagination", "Seed", "Cells in the patch", "Closed", "Depth (µm)"], rows)


if __name__ == "__main__":
    cbm.keep_compiled()
    for part in sys.argv[1:] or ("cost", "gradients", "scenarios"):
        {"cost": cost, "gradients": gradients, "scenarios": scenarios}[part]()
