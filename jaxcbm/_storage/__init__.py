"""Stored runs, and models as plain data."""
