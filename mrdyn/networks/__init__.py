"""FieldMapNet, the unrolled network, and their weights."""
