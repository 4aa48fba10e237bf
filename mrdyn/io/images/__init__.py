"""Images and maps: NIfTI, magnitude and phase, field maps and atlases."""
