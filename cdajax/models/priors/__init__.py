"""Priors on coefficients and on learned scales, and whether the posterior is proper under them."""
