"""ISMRMRD (MRD) files."""
