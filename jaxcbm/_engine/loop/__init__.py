"""The compiled loop: events, the neighbour table and a step, again and again."""
