"""Find the functional runs of a BIDS dataset, and the field map of each."""
