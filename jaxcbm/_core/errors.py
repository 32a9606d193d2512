"""Status codes of compiled code, and the exceptions that the Python layer raises for them."""

import enum
from typing import Any


class Status(enum.IntEnum):
    """How a run ended. `sol.status` is an array under `jit` and `vmap`.

    Attributes:
        SUCCESS: the run reached its end.
        RUNNING: a stored run is still going, or was killed.
        OVERFLOW: a buffer was too small under `jit` or `vmap`. Give `capacity=`.
        NON_FINITE: a force or position became NaN or infinite.
        BLOW_UP: a fixed step moved a cell by more than its diameter.
        STALLED: the steps are so small that over 100 million more would be needed.
        UNKNOWN_CELL: a `Division` names a cell that is not alive.
        FIELD_UNCONVERGED: no balance was found for a nutrient or substance.
        INVALID_VALUE: a rule or a traced input gave a value that makes no sense.
        INTERRUPTED: by Ctrl-C or a signal.
        OUT_OF_MEMORY: the tissue outgrew the device.
        OUTSIDE_FIELD: cells left a nutrient's or substance's grid, under `jit` or `vmap`.
        ENDLESS_TRANSITION: an event's `Transition` was due again and again at one time.
    """

    SUCCESS = 0
    RUNNING = 1
    OVERFLOW = 2
    NON_FINITE = 3
    BLOW_UP = 4
    STALLED = 5
    UNKNOWN_CELL = 6
    FIELD_UNCONVERGED = 7
    INVALID_VALUE = 8
    INTERRUPTED = 9
    OUT_OF_MEMORY = 10
    OUTSIDE_FIELD = 11
    ENDLESS_TRANSITION = 12

    @property
    def message(self) -> str:
        """The cause and its remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SUCCESS: "the run reached its end",
    Status.RUNNING: "the run has not reached its end",
    Status.OVERFLOW: (
        "a buffer overflowed. Under jit or vmap pass capacity=, for instance sol.capacity of an "
        "eager run"
    ),
    Status.NON_FINITE: (
        "a force or position became NaN or infinite. Check that the potential is finite at the "
        "distances that occur, that no two cells are inside a hard core, and that no ByState is "
        "negative. With polar terms, check that no polarity was set to 0, that the wedging lies "
        "between -1 and 1, and that the energy has slopes for parallel polarities too"
    ),
    Status.BLOW_UP: (
        "the run blew up: a cell moved more than its diameter in one step. Use a smaller dt or an "
        "adaptive solver"
    ),
    Status.STALLED: (
        "the run stalled: at its present step size it would need over 100 million more steps. "
        "Check the units of stiffness and time, or use SRBE for a stiff tissue"
    ),
    Status.UNKNOWN_CELL: "a Division names an unknown cell id: no such cell is alive at that time",
    Status.FIELD_UNCONVERGED: (
        "no balance was found for a nutrient or substance. A steady one needs decay, uptake or a "
        "held boundary to take it away. If its rates depend on itself, make that less steep or "
        "shorten its interval. Else use a coarser grid or float64"
    ),
    Status.INVALID_VALUE: (
        "a rule or a traced input gave an invalid value (NaN, a radius or drag that is not "
        "positive, a negative rate or concentration, an unknown type, a whole number beyond "
        "2**31, times out of order), or cells grew to reach across half a period"
    ),
    Status.INTERRUPTED: "the run was interrupted",
    Status.OUT_OF_MEMORY: "the run outgrew the memory of this device",
    Status.OUTSIDE_FIELD: (
        "living cells left the nutrient's ball or a substance's box, or a tissue spread too far "
        "for a substance's grid. Outside jit and vmap, the run says which"
    ),
    Status.ENDLESS_TRANSITION: (
        "transitions kept coming due while no time passed. After `at_transition`, an event's `due` "
        "must give a later time, or inf"
    ),
}


class SimulationError(RuntimeError):
    """A run stopped early.

    Attributes:
        status: a `cbm.Status` that says why.
        t: the time of the last good state.
        solution: everything up to then, or None.
        detail: more about the cause, which is part of the message.
    """

    # The type of `solution` belongs to a higher layer, which this one must not import.
    def __init__(self, status: Status, t: float, solution: Any = None, detail: str = "") -> None:
        super().__init__(f"stopped at t = {t:.6g}: {status.message}{detail and ': '}{detail}.")
        self.status = status
        self.t = t
        self.solution = solution


class SimulationWarning(UserWarning):
    """The run goes on, but its result may not be what was meant."""


class GradientError(TypeError):
    """A derivative was asked for that the library cannot give correctly."""


class CalibrationError(RuntimeError):
    """A run failed at parameters that a calibration cannot back away from."""
