"""What touching cells sense of each other, and do to each other."""
