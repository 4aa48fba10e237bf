"""The inner workings of `FieldCorrectedNufft`: time segmentation, cached plans, arithmetic and derivatives."""
