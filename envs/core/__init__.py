"""The model protocol and its checker, spaces, and the single and vector environments."""
