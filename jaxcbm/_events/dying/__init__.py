"""Death at random, and what becomes of the dead."""
