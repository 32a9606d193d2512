"""V, F, A·v and bounds on A's spectrum, on a neighbour table."""
