"""Phase diagrams: traced curves, and the regions between them."""
