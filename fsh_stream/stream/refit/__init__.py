"""Refits over the sliding window: when they happen, on what, and how they run beside ingestion."""
