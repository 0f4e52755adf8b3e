"""Plumbing that the theory, the simulation and the verification share."""
