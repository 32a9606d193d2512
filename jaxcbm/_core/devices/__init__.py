"""What the loop asks of a device, and of several."""
