"""The two searches, stepwise and sequence, and the cross-validation that ends both."""
