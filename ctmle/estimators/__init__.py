"""The public estimators, each a thin call into the shared pipeline."""
