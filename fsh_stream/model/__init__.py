"""The process itself: its past, features, intensity, posterior and simulation."""
