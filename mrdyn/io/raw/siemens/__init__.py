"""Siemens .dat files, of a Pulseq sequence or of the vendor's own."""
