"""What every event is built on. `jaxcbm.extend` exports it."""
