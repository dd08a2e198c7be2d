"""The normal approximation to a posterior, found on the host. It starts chains and shapes proposals."""
