"""From a model's definition to its mean-field equations, in SymPy."""
