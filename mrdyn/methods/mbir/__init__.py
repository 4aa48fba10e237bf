"""Model-based reconstruction with one static field map."""
