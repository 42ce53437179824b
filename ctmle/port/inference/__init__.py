"""R's influence curves and variances, and the comparison estimators."""
