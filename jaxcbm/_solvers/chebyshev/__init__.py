"""The solver for long runs. docs/solvers.md gives its method."""
