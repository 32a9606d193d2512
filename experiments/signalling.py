"""What a substance costs, and what the signalling scenarios show."""

import argparse
import functools
import tomllib

import numpy as np
from scipy.spatial import KDTree

import jaxcbm as cbm
from jaxcbm._scenarios import scenario as scenarios

from .common import best_times, print_table

CELLS = 50_000
BOX = {"box": (-32.0, 32.0), "spacing": 1.0}  # 64³ voxels
OXYGEN = {"uptake": 5.0, "boundary": 1.0, "initial": 1.0}
SUBSTANCES = {
    "Oxygen, steady": cbm.Substance("c", 100.0, **OXYGEN, **BOX, steady=True),
    "Oxygen, in time": cbm.Substance("c", 100.0, **OXYGEN, **BOX),
    "A secreted signal, in time": cbm.Substance("c", 10.0, decay=0.1, secretion=1.0, **BOX),
}


def cost(hours: float, solvers: list[str]) -> None:
    """In a run that starts with 50,000 cells, which double in 24 hours."""
    cells = cbm.Cells(cbm.lattices.ball(CELLS, jitter=0.02))
    cycle = cbm.CellCycle(24.0, 3.0, stagger=True)
    columns = []
    for solver in (getattr(cbm, name)() for name in solvers):
        models = [
            cbm.Model(cbm.potentials.Cubic(), [cycle, *more])
            for more in ((), *([substance] for substance in SUBSTANCES.values()))
        ]
        runs = [functools.partial(cbm.simulate, model, cells, hours, solver) for model in models]
        plain, *others = best_times(runs, repeats=4)
        columns.append([f"{plain:.1f} s", *(f"+{time / plain - 1:.0%}" for time in others)])
    rows = list(zip(["None", *SUBSTANCES], *columns, strict=True))
    print_table(["Substance", *solvers], rows)


def run(
    name: str, seed: int = 0, change: tuple[str, str] = ("", ""), **options: object
) -> cbm.Solution:
    """A built-in scenario, with one `change` to its text."""
    text = scenarios.built_in()[name]
    assert change[0] in text
    scenario = scenarios.parse(tomllib.loads(text.replace(*change)))
    options = scenario.options() | {"seed": seed} | options
    return cbm.simulate(scenario.model, scenario.make_cells(), solver=scenario.solver, **options)


def touching_senders(cells: cbm.Cells, shuffles: int = 100) -> tuple[int, float]:
    """The touching pairs in which both cells are high in Delta, and their mean once shuffled."""
    pairs = KDTree(cells.positions).query_pairs(1.1, output_type="ndarray")
    high = np.asarray(cells["delta"]) > 0.5
    random = np.random.default_rng(0)
    shuffled = [random.permutation(high)[pairs].all(1).sum() for _ in range(shuffles)]
    return int(high[pairs].all(1).sum()), float(np.mean(shuffled))


def without_chemotaxis(seed: int = 0, **options: object) -> cbm.Solution:
    return run("immune", seed, ("bias = 0.4", "bias = 0.0"), **options)


def outcomes(seeds: int) -> None:
    rows = []
    for seed in range(seeds):
        notch, crypt, immune = (run(name, seed) for name in ("delta-notch", "crypt", "immune"))
        counts = np.array([len(frame) for frame in crypt.frames])
        halves = (counts[(crypt.ts >= t) & (crypt.ts <= t + 50)] for t in (100, 150))
        rows.append(
            [
                seed,
                "{} ({:.0f})".format(*touching_senders(notch.final)),
                *(f"{half.mean():.0f} ± {half.std():.0f}" for half in halves),
                f"{immune.stats.deaths} ({without_chemotaxis(seed).stats.deaths})",
            ]
        )
    header = ["Touching high-Delta pairs (shuffled)", "Crypt, 100 to 150 h", "150 to 200 h"]
    print_table(["Seed", *header, "Kills (without chemotaxis)"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cost", action="store_true", help="time a substance instead")
    parser.add_argument("--hours", type=float, default=12.0, help="of each timed run")
    parser.add_argument("--solvers", nargs="+", default=["Chebyshev", "Multirate"])
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    if args.cost:
        cost(args.hours, args.solvers)
    else:
        outcomes(args.seeds)


if __name__ == "__main__":
    main()
