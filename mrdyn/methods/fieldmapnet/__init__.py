"""FieldMapNet: a field map for each frame, and the series reconstructed with it."""
