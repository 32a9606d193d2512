"""Other simulators on our workloads. Install them with the `peers` extra."""
