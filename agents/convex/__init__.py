"""Stochastic dual dynamic programming (Pereira and Pinto, 1991), for a `ConvexModel`.

A *stage* is a date and a regime. Within this package, values are costs, as in the literature. Let
Q(s) be the least expected cost from the next period on, if this one ends with the stock s. It is
convex, so it lies above any of its tangents. Each stage keeps such *cuts*, a + g's <= Q(s), and
acts by the *subproblem*

    f(stock, noise) = min  cost of the period + discount * theta,   theta >= a + g's for each cut,

where s is the next stock. The duals of the next stages' subproblems give a new cut. Cuts only ever
lie below Q, so the mean of f at the start is a lower limit on the cost of every policy.
"""
