"""From a fit to its uncertainty: influence curves, variances, intervals and their combinations."""
