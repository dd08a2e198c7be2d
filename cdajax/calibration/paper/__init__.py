"""The surrogate likelihoods of Duan, Johndrow and Dunson, and their rules for the scale r and the shift b."""
