"""Phase boundaries: find them, follow them and cut them to a window."""
