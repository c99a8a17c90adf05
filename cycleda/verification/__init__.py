"""Scores of analyses and forecasts."""
