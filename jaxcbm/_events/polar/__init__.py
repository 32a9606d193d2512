"""Cells with a direction: terms of the energy, crawling, and the lumen of a closed sheet."""
