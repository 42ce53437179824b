"""The initial fit of the outcome, and the models of the treatment and of being observed."""
