"""Data types and helpers that every layer uses."""
