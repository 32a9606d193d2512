"""One compiled loop for every solver, event, derivative and device count, and its host driver."""
