"""Fits a force law to tracked cells. `sweep.py` explains the method."""
