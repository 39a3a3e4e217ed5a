"""Control from a few sensors: their placement, the filter, and trust in it."""
