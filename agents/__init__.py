"""The agents, the loop that fits them, and in folders what they are built from."""
