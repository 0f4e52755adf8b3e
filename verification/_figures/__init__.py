"""The eight figures of the paper, redrawn from the theory and from new simulations."""
