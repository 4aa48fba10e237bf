"""Bring a series of any protocol, and its reference scan, into the one form that all methods take."""
