"""Market data and event tables, read as they were saved. See docs/feeds.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fsh_connectors.feeds.feed import Chunk as Chunk
    from fsh_connectors.feeds.feed import Feed as Feed
    from fsh_connectors.feeds.feed import open_feed as open_feed
    from fsh_connectors.feeds.feed import read_messages as read_messages
    from fsh_connectors.feeds.options import FeedOptions as FeedOptions

__all__ = ["Chunk", "Feed", "FeedOptions", "open_feed", "read_messages"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line starts without polars and pydantic.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.feed"), name)
