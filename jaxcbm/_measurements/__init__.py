"""Reads the tables in which labs keep their measurements."""
