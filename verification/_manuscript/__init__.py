"""Finding the definitions of order parameters in a LaTeX file."""
