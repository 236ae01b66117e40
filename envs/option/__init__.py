"""The knock-out Bermudan option: the model, its instances and its frames."""
