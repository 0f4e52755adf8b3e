"""Fixed points: find them, refine them and name their phase."""
