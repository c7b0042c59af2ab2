"""One fit to recorded events, and what can be done with it. See docs/batch.md."""
