"""Variance estimates: influence curve, targeted, and bootstrap."""
