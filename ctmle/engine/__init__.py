"""The defaults' method, each step once. It knows no kind of question."""
