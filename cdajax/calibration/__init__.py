"""From a position to a surrogate likelihood."""
