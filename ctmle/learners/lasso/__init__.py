"""glmnet's lasso, its cross-validation, and the highly adaptive lasso."""
