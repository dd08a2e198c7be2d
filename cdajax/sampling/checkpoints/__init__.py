"""A run's folder: its files, their format, and whose they are."""
