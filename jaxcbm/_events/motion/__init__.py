"""Movement that no potential causes."""
