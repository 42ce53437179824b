"""Time and memory. Run one as `python -m cost.against_r`, in benchmarks/."""
