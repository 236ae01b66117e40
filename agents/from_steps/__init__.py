"""Learning from steps alone: collecting them, and a model that is estimated from them."""
