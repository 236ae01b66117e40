"""Dynamic programming on a finite problem, with a proved error."""
