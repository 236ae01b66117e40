"""Dynamic programming on a grid, for problems with few entries of state."""
