"""The reasons for a step's size, which solvers and events share."""

import enum


class Bound(enum.IntEnum):
    """What set a step's size."""

    ACCURACY = 0
    STABILITY = 1
    MOVE = 2
    EVENT = 3
    END = 4
    FIXED = 5
    RETRY = 6
    BIOLOGY = 7
    NOISE = 8
