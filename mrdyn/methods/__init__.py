"""A module or package for each method: its settings, its stages as functions, and its public call."""
