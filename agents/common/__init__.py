"""The agents' base classes and types, default sizes, limits and small helpers."""
