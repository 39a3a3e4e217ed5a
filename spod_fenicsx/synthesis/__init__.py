"""The design of controllers, and the rivals that they have to beat."""
