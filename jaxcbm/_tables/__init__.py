"""Reads cells and tracks from other tools' tables."""
