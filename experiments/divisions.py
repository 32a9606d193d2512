"""Work against error on dividing tissues, beside LAMMPS and JAX-MD. Uses a GPU if JAX finds one.

Every contender runs in its own process. Each peer gets the longest step of a ladder that meets the
allowed error, and the best of its skins.
"""

import argparse
import functools
import importlib.util
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import LogLocator

import jaxcbm as cbm

from .common import RESULTS, in_new_process, peak_bytes, print_table, timed
from .peers import jax_md_peer, lammps_peer
from .workloads import Workload, workload

STEPS = {
    "many": (4 / 160, 4 / 166, 4 / 172, 4 / 176, 4 / 180, 4 / 190, 4 / 200, 4 / 240),
    "rare": (
        1 / 12,
        1 / 14,
        1 / 16,
        1 / 18,
        1 / 20,
        1 / 22,
        1 / 24,
        1 / 25,
        1 / 26,
        1 / 28,
        1 / 32,
    ),
}


def reference(name: str, n: int) -> np.ndarray:
    path = RESULTS / f"reference-{name}-{n}.npy"
    if not path.exists():
        np.save(path, workload(name, n).run(cbm.Euler(0.002), window=0.001).final.positions)
    return np.load(path)


def final_positions(case: Workload, solver: Any) -> Any:
    return case.run(solver).final.positions


def measure(name: str, n: int, who: str, settings: list[Any], repeats: int) -> list[dict[str, Any]]:
    """A peer stops at the first setting that is accurate enough."""
    case, exact, rows = workload(name, n), reference(name, n), []
    for setting in settings:
        compiling = 0.0
        if who == "LAMMPS":
            seconds, x = min(
                (lammps_peer.run(case, *setting) for _ in range(repeats)), key=lambda run: run[0]
            )
        else:
            solver = {"default": cbm.Multirate, "Euler": cbm.Euler, "SRFE": cbm.SRFE}.get(who)
            run = (
                jax_md_peer.prepare(case, *setting)
                if solver is None
                else functools.partial(final_positions, case, solver(*setting))
            )
            cold, x = timed(run)
            seconds = min(timed(run)[0] for _ in range(repeats))
            compiling = max(cold - seconds, 0.0)
        error = np.linalg.norm(x - exact, axis=1)
        rms, largest = float(np.sqrt(np.mean(error**2))), float(error.max())
        allowed = rms <= case.allowed_rms and largest <= case.allowed_largest
        row = {"who": who, "setting": setting, "rms": rms, "largest": largest, "allowed": allowed}
        rows.append(row | {"seconds": seconds, "compile": compiling, "memory": peak_bytes() / 1e9})
        if allowed and who in ("LAMMPS", "JAX-MD"):
            break
    return rows


def head_to_head(name: str, n: int, who: str, setting: list[float], repeats: int) -> list[float]:
    """Our time and a peer's, in turns, so that a slow spell of the machine hits both alike."""
    case = workload(name, n)

    def seconds(solver: Any) -> float:
        return timed(lambda: final_positions(case, solver))[0]

    def peer() -> float:
        if who == "LAMMPS":
            return lammps_peer.run(case, *setting)[0]
        return seconds(cbm.Euler(*setting))

    rounds = [(seconds(None), peer()) for _ in range(repeats + 1)]
    return np.median(rounds[1:], 0).tolist()


def compare(name: str, n: int, args: argparse.Namespace) -> list[dict[str, Any]]:
    def measured(
        who: str, settings: list[Any], repeats: int = args.repeats
    ) -> list[dict[str, Any]]:
        return in_new_process(measure, name, n, who, settings, repeats)

    reference(name, n)
    rows = measured("default", [[tol] for tol in args.tols])
    steps = STEPS[name]
    if "LAMMPS" in args.peers and importlib.util.find_spec("lammps"):
        rows += measured("LAMMPS", [[dt, args.skins[0]] for dt in steps])
        # Both peers take Euler steps, so what was too long for one is too long for the other.
        steps = steps[steps.index(rows[-1]["setting"][0]) :]
        for skin in args.skins[1:]:
            rows += measured("LAMMPS", [[steps[0], skin]])
    if "JAX-MD" in args.peers and importlib.util.find_spec("jax_md"):
        rows += measured("JAX-MD", [[dt, args.jax_md_skin] for dt in steps], 1)
    if "Euler" in args.peers and name == "many":
        rows += measured("Euler", [[0.0078]], 1)
    header = [
        "",
        "tol, or dt and skin",
        "RMS error",
        "largest",
        "allowed",
        "warm (s)",
        "compile (s)",
        "peak (GB)",
        "time / ours",
    ]
    keys = ("rms", "largest", "allowed", "seconds", "compile", "memory")
    print(f"{name} divisions, {len(workload(name, n).positions):,} cells\n")
    lines = [
        [
            r["who"],
            ", ".join(f"{v:.3g}" for v in r["setting"]),
            *(r[k] for k in keys),
            r["seconds"] / rows[0]["seconds"],
        ]
        for r in rows
    ]
    print_table(header, lines)
    for who in ("LAMMPS", "Euler"):
        if peers := [row for row in rows if row["who"] == who and row["allowed"]]:
            best = min(peers, key=lambda row: row["seconds"])["setting"]
            ours, theirs = in_new_process(head_to_head, name, n, who, best, 2 * args.repeats + 1)
            print(f"In turns: {ours:.3g} s, {who} {theirs:.3g} s, ratio {theirs / ours:.3g}\n")
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=27_000)
    parser.add_argument("--workloads", nargs="+", default=["many", "rare"], choices=STEPS)
    parser.add_argument("--peers", nargs="*", default=["LAMMPS", "JAX-MD", "Euler"])
    parser.add_argument("--tols", nargs="+", type=float, default=[0.005, 0.02, 0.001])
    parser.add_argument("--skins", nargs="+", type=float, default=[0.3, 0.15], help="for LAMMPS")
    parser.add_argument("--jax-md-skin", type=float, default=0.5)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    RESULTS.mkdir(exist_ok=True)
    figure, axes = plt.subplots(
        1, len(args.workloads), figsize=(10, 4), layout="constrained", squeeze=False
    )
    for ax, name in zip(axes[0], args.workloads, strict=True):
        rows, error = compare(name, args.cells, args), "rms" if name == "many" else "largest"
        for who in dict.fromkeys(row["who"] for row in rows):
            points = sorted((row[error], row["seconds"]) for row in rows if row["who"] == who)
            ax.loglog(*zip(*points, strict=True), "o-" if who == "default" else "s", label=who)
        ax.axvline(
            getattr(workload(name, 1000), f"allowed_{error}"),
            color="gray",
            linestyle=":",
            label="allowed",
        )
        ax.set(
            title=f"{name} divisions", xlabel=f"{error} error (diameters)", ylabel="warm time (s)"
        )
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
        ax.tick_params(which="minor", labelbottom=False, labelleft=False)
        ax.legend()
    figure.savefig(RESULTS / f"divisions-{args.cells}.png", dpi=100)


if __name__ == "__main__":
    main()
