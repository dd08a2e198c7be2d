"""What the studies share: settings, sampling, measures, figures and the page."""
