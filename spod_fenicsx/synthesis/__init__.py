"""The design of controllers on plants, and the rivals that they have to beat."""
