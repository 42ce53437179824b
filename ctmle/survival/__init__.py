"""``ctmleSurv``: a treatment that is given once, and the time to an event."""
