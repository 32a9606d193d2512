"""The neighbour search: which cells can touch which, in O(N) and without a box."""
