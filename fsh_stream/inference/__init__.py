"""From a stretch of history to a posterior."""
