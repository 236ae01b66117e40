"""Upper bounds on the best return."""
