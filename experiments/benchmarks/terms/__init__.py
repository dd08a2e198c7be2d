"""Correlated slopes, smooths, time, areas and the horseshoe, beside NUTS and other programs, in limited time."""
