"""Agents and features that are made for one particular problem."""
