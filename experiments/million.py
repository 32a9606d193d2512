"""A spheroid doubles from 500,000 cells, beside one that doubles to 100,000."""

import jax

import jaxcbm as cbm

from .common import in_new_process, peak_bytes, print_table, timed


def double(n: int, cycle: float) -> tuple[int, int, float, float, float]:
    model = cbm.Model(cbm.potentials.Cubic(), [cbm.CellCycle(cycle, cycle / 10, stagger=True)])
    cells, target = cbm.Cells(cbm.lattices.ball(n, jitter=0.02)), int(2.002 * n)
    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(
            seconds * event.endswith(("module_duration", "compile_duration"))
        )
    )
    seconds, solution = timed(lambda: cbm.simulate(model, cells, 3 * cycle, until_cells=target))
    per_cell = (seconds - sum(compiling)) / int(solution.steps.cells.sum())
    return (
        len(solution.final),
        len(solution.steps),
        seconds,
        round(per_cell * 1e9),
        peak_bytes() / 1e9,
    )


def main() -> None:
    """The cycle is short so that the run is, which crushes both spheroids alike."""
    rows = [(f"{n:,}", *in_new_process(double, n, 3.0)) for n in (50_000, 500_000)]
    print_table(
        ["from", "to", "steps", "time (s)", "ns per cell and step, without compiling", "peak (GB)"],
        rows,
    )


if __name__ == "__main__":
    main()
