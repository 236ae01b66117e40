"""Rollouts, and what is drawn with them: states, transitions and scores."""
