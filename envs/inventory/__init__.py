"""Perishable inventory: the model, its demand, its instances and its frames."""
