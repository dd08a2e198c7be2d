"""The moves that `cdajax.kernels.kernel` composes, one to a file."""
