"""What tells whether a derivative can be trusted."""
