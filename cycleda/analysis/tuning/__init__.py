"""Estimating error statistics from the departures of a run."""
