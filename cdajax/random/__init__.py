"""Draws of the latent variables of data augmentation."""

from cdajax.random.polya_gamma import polya_gamma

__all__ = ["polya_gamma"]
