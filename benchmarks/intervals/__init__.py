"""Bias and coverage beyond the arena. Run one as `python -m intervals.hal`, in benchmarks/."""
