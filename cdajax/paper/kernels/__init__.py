"""The samplers of Duan, Johndrow and Dunson, and the baselines they compare with."""

from cdajax.paper.kernels import cda, gibbs, metropolis, px_da, scaled_da, sites, subsampled

__all__ = ["cda", "gibbs", "metropolis", "px_da", "scaled_da", "sites", "subsampled"]
