"""What every estimator goes through: its arguments, one run, and the checks of its answer."""
