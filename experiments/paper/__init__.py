"""Section 4 of Lötstedt and Mathias, "Adaptive time integration of mechanical forces in
center-based models for biological cell populations"."""
