"""What the studies share: sampling, simulated data, figures and the page."""
