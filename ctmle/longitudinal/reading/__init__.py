"""From a table of subjects and periods to its ``Histories``."""
