"""The high-dimensional propensity score: covariates from claims codes."""
