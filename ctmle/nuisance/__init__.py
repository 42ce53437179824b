"""Fits of the outcome regression Q and the propensity score g."""
