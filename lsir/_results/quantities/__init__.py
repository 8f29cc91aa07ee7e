"""The numbers that results report, as arrays and frames."""
