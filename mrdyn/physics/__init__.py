"""The signal model and its derivatives, as torch modules."""
