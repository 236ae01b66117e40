"""AdaptiveFALP and its stages."""
