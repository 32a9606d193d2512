"""Fitting: losses, and optimisation over `simulate`."""
