"""The defaults on every design and both competitions. `python -m arena`, in benchmarks/."""
