"""The targeting step: the outcome's scale, fluctuations, losses and estimands."""
