"""Tall, dense linear programs, solved through CVXPY."""
