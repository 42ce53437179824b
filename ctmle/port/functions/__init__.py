"""The public functions, with R's signatures."""
