"""The paper's three algorithms, and in folders what they are built from."""
