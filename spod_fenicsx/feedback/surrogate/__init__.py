"""The tensor train of a law, as it is stored and evaluated."""
