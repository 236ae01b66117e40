"""Stochastic dual dynamic programming, for a `ConvexModel`."""
