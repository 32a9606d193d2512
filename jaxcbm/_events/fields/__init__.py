"""Substances that diffuse on a grid, and what the cells exchange with them."""
