"""What is compiled for the GPU, and the limits that each program must keep."""

from typing import NamedTuple

import jaxcbm as cbm

from ..epithelia import sphere_of
from .runs import Loop, Traced, epithelium, relaxing, tumour


class Case(NamedTuple):
    run: Loop | Traced
    kernels: int  # in the program
    predicates: int  # in any step, besides one for each stage of a `Loop` with Chebyshev
    origin: str = "xla"  # of the kernels, as JAXCBM_KERNELS names it
    x64: bool = True
    memory: float = float("inf")  # bytes


def plain(solver: cbm.Solver) -> Loop:
    """The solvers for short runs are compiled without divisions, which the others cover."""
    return Loop(solver, 1000, 0.5, relaxing)


CYST = Loop(cbm.Chebyshev(), 1000, 6.0, epithelium, first=sphere_of)
# The slowest to compile come first, so that the workers finish together.
CASES = {
    "Population gradient, generated": Case(
        Traced(cbm.Chebyshev(), 100_000, 100, 24.0, "population"), 1450, 50, "generated"
    ),
    "Population gradient": Case(
        Traced(cbm.Chebyshev(), 100_000, 100, 24.0, "population"), 1700, 50
    ),
    "Path gradient": Case(Traced(None, 100_000, 100, 1.0, "path"), 1700, 50),
    "Cyst": Case(CYST, 530, 12),
    "Cyst, generated": Case(CYST, 390, 10, "generated"),
    "Tumour": Case(Loop(cbm.Chebyshev(), 3000, 12.0, tumour), 530, 30),
    "Tumour, generated": Case(Loop(cbm.Chebyshev(), 3000, 12.0, tumour), 450, 28, "generated"),
    "Multirate, generated": Case(Loop(cbm.Multirate(), 12_000, 3.0), 350, 15, "generated"),
    "Chebyshev, generated": Case(Loop(cbm.Chebyshev(), 2000, 24.0), 300, 8, "generated"),
    "Ten million, generated": Case(
        Loop(cbm.Chebyshev(), 2000, 24.0, cells=5_000_000, compiled_hours=24.0),
        320,
        8,
        "generated",
        x64=False,
        memory=8e9,
    ),
    "Multirate": Case(Loop(cbm.Multirate(), 12_000, 3.0), 500, 20),
    "Chebyshev": Case(Loop(cbm.Chebyshev(), 2000, 24.0), 380, 10),
    "Four devices": Case(Loop(cbm.Multirate(), 2000, 3.0, devices=4), 800, 20),
    "Ensemble": Case(Traced(None, 100, 100, 6.0, members=256), 330, 20),
    "MRFE": Case(plain(cbm.MRFE()), 270, 12),
    "SRBE": Case(plain(cbm.SRBE()), 340, 120),
    "BackwardEuler": Case(plain(cbm.BackwardEuler(0.02)), 330, 90),
    "SRFES": Case(plain(cbm.SRFES()), 190, 8),
    "SRFE": Case(plain(cbm.SRFE()), 190, 8),
    "Euler": Case(plain(cbm.Euler(0.02)), 180, 8),
    "Midpoint": Case(plain(cbm.Midpoint(0.02)), 180, 8),
    "Heun": Case(plain(cbm.Heun(0.02)), 180, 8),
    "AdamsBashforth": Case(plain(cbm.AdamsBashforth(0.02)), 180, 8),
}
