"""Simulated heads, coils, physiology and scans."""
