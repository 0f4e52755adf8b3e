"""Checks of formulas against the derivation, and of the theory against simulation."""
