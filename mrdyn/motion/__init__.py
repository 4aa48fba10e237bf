"""Rigid head motion: estimating poses, moving the reference scan with the head, and realigning a series."""
