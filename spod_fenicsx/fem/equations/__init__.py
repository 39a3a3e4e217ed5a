"""Equations as UFL forms: their interface, the built-in ones, boundary conditions and their checks."""
