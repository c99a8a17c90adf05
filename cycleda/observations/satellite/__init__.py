"""Satellite radiances: the sensors, their operator, their screening and their bias correction."""
