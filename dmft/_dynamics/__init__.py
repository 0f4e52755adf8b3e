"""The effective single-site process, solved in time."""
