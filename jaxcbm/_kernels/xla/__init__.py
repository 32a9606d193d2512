"""Kernels that XLA compiles from JAX. They run anywhere, and are the tests' reference."""
