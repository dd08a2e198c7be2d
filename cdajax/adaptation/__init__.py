"""Warm-up: from a model to tuned kernels and starting points."""
