"""Walls and other potentials on single cells, for `Model(external=[...])`."""

from ._mechanics.walls import Box, External, Plane, Sphere

__all__ = ["Box", "External", "Plane", "Sphere"]
