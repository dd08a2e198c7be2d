"""Running chains, and turning their draws into an ArviZ result."""
