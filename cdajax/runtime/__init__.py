"""What JAX, XLA and the process need of us, whatever the model."""
