"""What is computed from draws: predictions, log likelihoods, prior draws and saved fits."""
