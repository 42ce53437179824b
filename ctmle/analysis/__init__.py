"""The one value that every method gives, and the functions of it."""
