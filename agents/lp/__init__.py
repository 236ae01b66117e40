"""The approximate LP: stating its rows, and solving it through CVXPY."""
