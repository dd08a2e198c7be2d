"""Transition kernels in the style of BlackJAX, and the steps they share."""
