"""The applications built on the agents: the command line, the order planner and option pricing."""
