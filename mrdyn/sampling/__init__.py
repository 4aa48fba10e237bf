"""Where and when the signal is sampled: grids, trajectories and gradient design."""

from mrdyn.sampling import batching

batching.register()
