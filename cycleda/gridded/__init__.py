"""Gridded files of other models and centres."""
