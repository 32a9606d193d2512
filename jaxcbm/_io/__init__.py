"""Files: position tables, stored runs and exports."""
