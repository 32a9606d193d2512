"""The derivative of a whole run in both modes, and the checks of it."""
