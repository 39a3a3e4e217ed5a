"""Feedback control of finite-element flow models by statistical POD and tensor trains."""

__version__ = "0.1.0"
