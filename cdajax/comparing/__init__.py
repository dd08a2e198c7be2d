"""Studies of efficiency: a grid of samplers, chain counts and seeds, measured in one way."""
