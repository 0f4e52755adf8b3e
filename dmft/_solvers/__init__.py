"""`solve`, `solutions` and `scan`: the fixed points, with the late state where that is asked for."""
