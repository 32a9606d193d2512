"""The runs that users make, beside LAMMPS: long growth, soft and stiff, and sorting with noise.

LAMMPS gets the longest step of a ladder that is accurate enough, and its best skin and threads.
It is timed twice: with divisions as punctual as our default solver's, and with divisions in hourly
rounds like Chebyshev's, which spares it most of its restarts.
"""

import argparse
import itertools

import numpy as np

import jaxcbm as cbm

from .common import RESULTS, print_table, remembered, timed
from .peers import lammps_peer
from .peers.lammps_peer import CORES, Setting
from .tissues import unlike_boundary
from .workloads import ALLOWED, GROWTH, SORTING_POTENTIAL, Growth, shape, sorting

STEPS = (1 / 10, 1 / 12, 1 / 14, 1 / 16, 1 / 20, 1 / 25)  # at μ = 5.7; they shrink as 1/μ
FINE_STEP = 0.02
SKINS = (0.15, 0.3, 0.6)
PUNCTUAL = 0.05  # hours between two rounds of divisions
HOURLY = 1.0
SORTING_STEPS = (0.008, 0.00625, 0.005, 0.004)
FINE_SORTING_STEP = 0.001


def setting_for(case: Growth, step: float, skin: float, threads: int, rounds: float) -> Setting:
    dt = step * 5.7 / case.mu
    return Setting(dt, skin, threads, max(round(rounds / dt), 1))


def errors_of(positions: np.ndarray, fine: np.ndarray) -> np.ndarray:
    return shape(positions) / fine - 1


def longest_step(case: Growth, fine: np.ndarray) -> float:
    for step in STEPS:
        try:
            end = lammps_peer.grow(case, setting_for(case, step, SKINS[1], CORES, HOURLY))[1]
        except Exception as error:  # LAMMPS raises nothing more specific
            if "Lost atoms" not in str(error) and "Pair distance" not in str(error):
                raise
            continue
        if (abs(errors_of(end, fine)) <= ALLOWED).all():
            return step
    raise RuntimeError("no step of the ladder is accurate enough")


def best_setting(case: Growth, step: float, rounds: float) -> Setting:
    """The skin and the threads are tried on a short run of the size that takes most of the time."""
    short = case._replace(first=max(case.first, 5000), t_end=17 / case.mu, until_cells=None)
    settings = [
        setting_for(case, step, skin, threads, rounds)
        for skin, threads in itertools.product(SKINS, {1, CORES})
    ]
    return min(settings, key=lambda setting: lammps_peer.grow(short, setting)[0])


def growth_rows(name: str, case: Growth, repeats: int) -> list[list[object]]:
    def fine_run() -> np.ndarray:
        setting = setting_for(case, FINE_STEP, SKINS[1], CORES, PUNCTUAL)
        return shape(lammps_peer.grow(case, setting, seed=1)[1])

    def ours() -> tuple[float, np.ndarray]:
        return timed(lambda: case.run(cbm.Chebyshev()).final.positions)

    key = f"{case.first}-{case.mu}"
    fine = remembered(f"growth-{key}", fine_run)
    step = float(remembered(f"growth-step-{key}", lambda: longest_step(case, fine)))
    contenders = {f"Chebyshev; {ours()[0]:.3g} s cold": ours}
    for rounds in (HOURLY, PUNCTUAL):
        s = best_setting(case, step, rounds)
        label = f"LAMMPS, rounds of {s.batch * s.dt:.2g} h, dt {s.dt:.2g}, skin {s.skin}"
        contenders[f"{label}, {s.threads} threads"] = lambda s=s: lammps_peer.grow(case, s)
    turns = [[run() for run in contenders.values()] for _ in range(repeats)]
    seconds = np.median([[time for time, _ in turn] for turn in turns], 0)
    return [
        [f"{name}, μ = {case.mu:g}", label, time, time / seconds[0], *percent(errors_of(x, fine))]
        for label, time, (_, x) in zip(contenders, seconds.tolist(), turns[0], strict=True)
    ]


def percent(shares: np.ndarray) -> list[str]:
    return [f"{share:+.1%}" for share in shares]


def sorted_tissue(positions: np.ndarray, types: np.ndarray) -> list[float]:
    cells = cbm.Cells(positions, 0.5, types)
    return [unlike_boundary(cells), float(np.sqrt(np.asarray(positions).var(0).sum()))]


def standard_errors_apart(sample: np.ndarray, fine: np.ndarray) -> np.ndarray:
    variance = sum(s.var(0, ddof=1) / len(s) for s in (sample, fine))
    return (sample.mean(0) - fine.mean(0)) / np.sqrt(variance)


def compare_sorting(seeds: int) -> None:
    def peer(setting: Setting, seed: int) -> list[float]:
        seconds, *tissue = lammps_peer.sort(setting, seed)
        return [seconds, *sorted_tissue(*tissue)]

    def ours(seed: int) -> list[float]:
        seconds, end = timed(lambda: sorting(cbm.Chebyshev(), seed).final)
        return [seconds, *sorted_tissue(end.positions, end.type)]

    def statistics(dt: float, first_seed: int) -> np.ndarray:
        setting = Setting(dt, 0.4, CORES)
        return remembered(
            f"sorting-{dt}-{seeds}", lambda: [peer(setting, first_seed + k) for k in range(seeds)]
        )[:, 1:]

    fine = statistics(FINE_SORTING_STEP, seeds)
    dt = next(
        (
            dt
            for dt in SORTING_STEPS
            if (abs(standard_errors_apart(statistics(dt, 0), fine)) < 2).all()
        ),
        SORTING_STEPS[-1],
    )
    settings = [Setting(dt, skin, n) for skin, n in itertools.product(SKINS[1:], {1, CORES})]
    best = min(settings, key=lambda setting: peer(setting, 0)[0])
    cold = ours(0)[0]
    turns = np.array([(ours(seed), peer(best, seed)) for seed in range(seeds)])
    labels = (
        f"Chebyshev; {cold:.3g} s cold",
        f"LAMMPS, dt {best.dt}, skin {best.skin}, {best.threads} threads",
    )
    rows = [[f"LAMMPS, dt {FINE_SORTING_STEP}", "", "", *with_errors(fine), ""]]
    for label, runs in zip(labels, turns.swapaxes(0, 1), strict=True):
        seconds = float(np.median(runs[:, 0]))
        apart = ", ".join(f"{z:+.1f}" for z in standard_errors_apart(runs[:, 1:], fine))
        ratio = seconds / float(np.median(turns[:, 0, 0]))
        rows.append([label, seconds, ratio, *with_errors(runs[:, 1:]), apart])
    header = ["Sorting", "Time (s)", "Time / ours", "Unlike boundary", "Radius", "Errors apart"]
    print_table(header, rows)


def with_errors(sample: np.ndarray) -> list[str]:
    errors = sample.std(0, ddof=1) / np.sqrt(len(sample))
    return [f"{mean:.3g} ± {error:.2g}" for mean, error in zip(sample.mean(0), errors, strict=True)]


def pair_variance() -> None:
    """Of 256 distant pairs with the sorting scenario's force and noise."""
    left = cbm.lattices.square(16, 16, spacing=30.0)
    cells = cbm.Cells(np.vstack([left, left + [1.0, 0.0]]), radius=0.5)
    model = cbm.Model(SORTING_POTENTIAL, noise=0.05)
    r = np.linspace(0.5, 1.5, 2001)
    weight = r * np.exp(-np.asarray(SORTING_POTENTIAL.energy(r)) / 0.05)
    exact = np.average((r - np.average(r, weights=weight)) ** 2, weights=weight)
    for solver in (cbm.Chebyshev(), cbm.Multirate()):
        run = cbm.simulate(model, cells, 40.0, solver, np.linspace(2, 40, 200))
        x = np.array([frame.positions for frame in run.frames])
        variance = np.linalg.norm(x[:, 256:] - x[:, :256], axis=-1).var()
        print(f"A pair's variance with {type(solver).__name__}: {variance / exact - 1:+.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["growth", "sorting"])
    parser.add_argument("--mu", nargs="+", type=float, default=[5.7, 57.0])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--seeds", type=int, default=8)
    args = parser.parse_args()
    RESULTS.mkdir(exist_ok=True)
    if args.only != "sorting":
        for mu, (name, case) in itertools.product(args.mu, GROWTH.items()):
            rows = growth_rows(name, case._replace(mu=mu), args.repeats)
            print_table(["Growth", "", "Time (s)", "Time / ours", "Radius", "Contacts"], rows)
    if args.only != "growth":
        compare_sorting(args.seeds)
        pair_variance()


if __name__ == "__main__":
    main()
