"""``ctmleLong``: a treatment that changes over time."""
