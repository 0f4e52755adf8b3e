"""Simulation of finite populations: the independent witness of the theory."""
