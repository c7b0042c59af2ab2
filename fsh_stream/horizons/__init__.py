"""The quantities that a forecast gives for a horizon: a file for each."""
