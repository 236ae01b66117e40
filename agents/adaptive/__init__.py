"""AdaptiveFALP and its parts."""
