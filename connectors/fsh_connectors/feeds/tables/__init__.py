"""Containers (delimited text, JSON lines, Parquet, DBN) as tables, and their cells as values."""
