"""File formats. Other units, signs and layouts are converted here, once."""
