"""The normal approximation of a model with structures, as a sequence of blocks of unknowns.

A block is normal given the earlier ones, with the later ones integrated out. The rows give it a fixed information and a
pull that falls as earlier blocks rise. Its prior is added exactly, at any value of the hyperparameters, so the blocks
map standard scores to unknowns wherever a chain goes.
"""
