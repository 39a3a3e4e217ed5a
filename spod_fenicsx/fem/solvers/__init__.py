"""Nonlinear, adjoint and steady solves of the full model."""
