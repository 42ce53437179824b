"""``ctmleAuto``: a treatment that is given once, and one outcome."""
