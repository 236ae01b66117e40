"""The planner: from one product's sales to its next order."""
