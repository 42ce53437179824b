"""The fluctuation along the clever covariate, and what a search asks of it."""
