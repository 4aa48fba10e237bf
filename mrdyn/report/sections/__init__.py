"""A module for each method, named after it, whose `sections(display)` gives the body of its report."""
