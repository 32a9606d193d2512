"""How signals change what cells do."""
