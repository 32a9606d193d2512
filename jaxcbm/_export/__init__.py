"""Writes cells and runs in other tools' formats."""
