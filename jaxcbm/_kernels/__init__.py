"""Searches and sums over neighbours: generated C++ or CUDA, and XLA's where those cannot run."""
