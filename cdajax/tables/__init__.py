"""The columns of a table in memory: their types, values and levels."""
