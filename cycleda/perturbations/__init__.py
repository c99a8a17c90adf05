"""Stochastic perturbation of model tendencies."""
