"""Problems that are stated in CVXPY, one convex period at a time.

CVXPY is slow to import, so these modules import it only inside their functions.
"""
