"""What differs between the kinds of outcome: the loss, its likelihood and the fit statistics."""
