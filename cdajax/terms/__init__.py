"""What adds to the linear predictor: one way of storing effects to a file."""
