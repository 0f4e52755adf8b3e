"""Numerical methods that know equations and events, and no physics."""
