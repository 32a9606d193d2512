"""Time steppers. A solver sees the mechanics through `System`, and knows nothing of events."""
