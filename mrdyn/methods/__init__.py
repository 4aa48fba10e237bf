"""The papers' methods: tensors in, tensors out."""
