"""Regenerates the paper's ten figures and its table, and puts its claims beside our values."""

import argparse
from pathlib import Path

from ..common import RESULTS, print_table
from . import cost, spheroid, two_cells
from .study import Study

PARTS = (
    two_cells.step_sizes,
    two_cells.convergence,
    spheroid.step_sizes,
    spheroid.ratio_between_levels,
    spheroid.dependence_on_size,
    spheroid.convergence,
    cost.one_division,
    cost.linear_growth,
)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small cases, to check that all runs")
    parser.add_argument("--out", type=Path, default=RESULTS)
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    study = Study(args.out, args.quick)
    for part in PARTS:
        part(study)
    (args.out / "paper-claims.md").write_text(
        print_table(["Claim", "Paper", "Measured"], study.claims), "utf-8"
    )


if __name__ == "__main__":
    main()
