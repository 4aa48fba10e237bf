"""Execute a pipeline into a folder, piece by piece, so that it can be resumed and shared among processes."""
