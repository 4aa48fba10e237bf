"""A second simulator, which shares no code with mrdyn: it sums the signal directly and writes MRD files."""
