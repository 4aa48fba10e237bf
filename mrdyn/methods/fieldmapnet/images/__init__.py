"""FieldMapNet and distortion correction on a series of images. The first good frame is the reference."""
