"""A model and its fit in the user's units, as plain objects that know nothing of statsmodels."""
