"""Pictures of results. Nothing here computes physics."""
