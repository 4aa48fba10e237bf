"""Non-uniform Fourier transforms behind one small interface, and the faster special cases."""
