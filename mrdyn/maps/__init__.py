"""Work on images and maps that needs no k-space: smoothing, unwrapping, masks, and fits to several echoes."""
