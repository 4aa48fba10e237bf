"""Separate the slices of a multiband scan, so that every method can treat it as a single-band one."""
