"""Growth, and when and how cells divide."""
