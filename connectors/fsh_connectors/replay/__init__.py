"""History in, forecasts out: a feed's chunks through a stream for each symbol, into a sink."""
