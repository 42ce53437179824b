"""Warnings about a fit that was computed, but should not be trusted."""
