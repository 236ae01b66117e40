"""The paper's three algorithms, their settings, and the steps that they share."""
