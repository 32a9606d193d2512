"""What cells sense, and how they answer it."""
