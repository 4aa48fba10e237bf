"""nMapping: parcel time courses straight from a 3D readout."""
