"""Springs between chosen cells, which form and break."""
