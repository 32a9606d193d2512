"""The parts of `experiments.gpu_compile`."""
