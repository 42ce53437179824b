"""The causal models that learners and GLMs fit: Q, g, being observed, and hazards."""
