"""Forecasts out: JSON lines, CSV and Parquet, to a file or to standard output."""

from fsh_connectors.sinks.sink import Sink, open_sink

__all__ = ["Sink", "open_sink"]
