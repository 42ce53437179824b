"""What an estimator returns, and its text, HTML and plots."""
