"""Where and when the signal is sampled: grids, trajectories and gradient design."""
