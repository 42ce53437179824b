"""``ctmleDose``: a dose or one of several arms, given once."""
