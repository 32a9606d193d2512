"""Smooth measures of a tissue, as a microscope would give them."""
