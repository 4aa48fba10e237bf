"""Run any method's stages over groups of slices, in memory or in a folder, and write what they give."""
