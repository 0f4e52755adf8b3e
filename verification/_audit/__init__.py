"""The formulas and claims of the paper, each with a way to test it."""
