"""Variational analysis: the square roots of covariances, and the minimization over their control variables."""
