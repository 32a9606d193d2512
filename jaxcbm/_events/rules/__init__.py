"""Events that the user writes as a function or formula of one cell."""
