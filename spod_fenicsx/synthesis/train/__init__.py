"""The fit of a tensor train to a law: its domain, its training data, and cross or regression."""
