"""What the studies share: sampling, measures, figures and the page."""
