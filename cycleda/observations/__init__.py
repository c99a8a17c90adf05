"""Observations: the table, its readers, quality control and the operators."""
