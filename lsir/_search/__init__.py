"""Where to start, and how many knots to keep."""
