"""The cells and fields, as the user and the loop hold them, and parameters by type."""
