"""Warnings about an answer that was computed, but should not be trusted."""
