"""Solvers and compiled loops, on plain arrays. The loops load Numba, so are imported on use."""
