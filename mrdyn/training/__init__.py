"""Training sets and Lightning modules."""
