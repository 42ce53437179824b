"""Adaptive regression splines."""
