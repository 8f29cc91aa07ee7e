"""How one start is improved: Newton steps, or the paper's ADMM."""
