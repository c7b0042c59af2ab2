"""Adapters to River, the online learning library."""
