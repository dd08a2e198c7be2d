"""Rows, terms and priors: the log density, its checks and its normal approximation."""
