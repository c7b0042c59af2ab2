"""kafka-python, imported without its own deprecation warning and kept off standard error."""

import logging
import warnings

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    import kafka
    from kafka import errors
    from kafka.partitioner import murmur2

__all__ = ["errors", "kafka", "murmur2"]

logging.getLogger("kafka").addHandler(logging.NullHandler())
