"""Checks a model against its cells, and turns both into a `Problem` with its buffer sizes."""
