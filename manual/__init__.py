"""Builds the documentation site and refreshes its notebooks and pictures."""
