"""Draws from the posterior of a calibration, by way of an emulator of its runs."""
