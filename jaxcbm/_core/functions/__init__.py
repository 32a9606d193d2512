"""Users' functions and formulas of one cell or of a pair."""
