"""Whether one step of a derivation follows from those before it. It needs no model."""
