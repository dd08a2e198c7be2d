"""Exact Bayesian regression on rare events."""
