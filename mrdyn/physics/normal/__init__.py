"""The fast forms of the normal operator AᴴA of `FieldCorrectedNufft`, and their preconditioners."""
