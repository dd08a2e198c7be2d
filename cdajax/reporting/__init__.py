"""Summaries and files of a result."""
