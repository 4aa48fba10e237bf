"""Scan in, named results out: a module for each method, with its settings, its stages and what it writes."""
