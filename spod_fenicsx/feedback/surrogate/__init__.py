"""The tensor train of a law: its domain, its training data, and its fit by cross or regression."""
