"""Questions to a scenario: sweeps, sensitivities, and the best values."""
