"""What the model is: the spline, its smoothing, losses, penalties and constraints."""
