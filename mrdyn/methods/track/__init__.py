"""Dynamic R2* and field maps from the signal difference between frames."""
