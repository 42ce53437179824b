"""An analysis as text, tables, plots and a report."""
