"""Scenario files, and the built-in ones."""
