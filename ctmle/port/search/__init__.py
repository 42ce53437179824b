"""The papers' searches: stepwise, and along a sequence of propensity scores."""
