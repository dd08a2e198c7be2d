"""The ways in which an accept reads the likelihood."""
