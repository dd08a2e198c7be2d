"""Data, priors and log densities, as pytrees."""
