"""Regressions that know nothing of causes: lassos, splines, HAL, stacks, and users' own."""
