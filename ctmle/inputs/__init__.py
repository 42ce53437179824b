"""The boundary: formulas, tables and options become a checked sample."""
