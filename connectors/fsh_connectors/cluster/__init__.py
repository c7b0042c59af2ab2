"""Many symbols and days, on this machine or on a Dask cluster. See docs/cluster.md."""

from fsh_connectors.cluster.api import IncompleteRun, evaluate, replay, sweep

__all__ = ["IncompleteRun", "evaluate", "replay", "sweep"]
