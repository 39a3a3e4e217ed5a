"""Control from a few sensors: the filter, the laws on its estimate, and trust in it."""
