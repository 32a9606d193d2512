"""Kernels that are written as C++ at run time, from one text for CPUs and GPUs."""
