"""The reasons for a step's size, which solvers and events share."""

import enum


class Bound(enum.IntEnum):
    """What set a step's size.

    Attributes:
        ACCURACY: the solver's tolerance.
        STABILITY: the stiffness of the contacts.
        MOVE: how far a cell may move in one step.
        EVENT: a division, death or update on which the step ends.
        END: the end of the run.
        FIXED: the solver's `dt`, or `step_times`.
        RETRY: a longer step that failed.
        BIOLOGY: growth, a rule or another event that needs short steps.
        NOISE: the random motion.
    """

    ACCURACY = 0
    STABILITY = 1
    MOVE = 2
    EVENT = 3
    END = 4
    FIXED = 5
    RETRY = 6
    BIOLOGY = 7
    NOISE = 8
