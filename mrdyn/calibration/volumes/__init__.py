"""Cut a 3D EPI or a stack of spirals into slices, for the method that gives each slice and frame its own map."""
