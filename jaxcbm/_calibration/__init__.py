"""Fits a scenario to measurements over time."""
