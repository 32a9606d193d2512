"""float32 against float64, on a million cells with many divisions."""

import numpy as np

from .common import print_table, timed
from .workloads import workload


def main() -> None:
    case = workload("many", 1_000_000)
    single = case._replace(positions=case.positions.astype(np.float32))
    (wide_time, wide), (narrow_time, narrow) = timed(case.run), timed(single.run)
    assert narrow.final.positions.dtype == np.float32
    assert np.array_equal(wide.lineage.parent, narrow.lineage.parent)
    apart = np.linalg.norm(np.asarray(wide.final.positions) - narrow.final.positions, axis=1)
    print_table(
        ["", "steps", "time with compiling (s)"],
        [("float64", len(wide.steps), wide_time), ("float32", len(narrow.steps), narrow_time)],
    )
    print(f"They end {np.sqrt(np.mean(apart**2)):.3g} apart (RMS), and {apart.max():.3g} at most.")


if __name__ == "__main__":
    main()
