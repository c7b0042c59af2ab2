import pytest

from fsh_connectors.feeds import content, ordering
from fsh_connectors.feeds.tables import parquet


@pytest.fixture
def small_blocks(monkeypatch):
    """Call it to make a small file take many blocks."""

    def shrink(size=300):
        monkeypatch.setattr(content, "BLOCK_BYTES", size)
        monkeypatch.setattr(content, "LOOK_BYTES", 300)
        monkeypatch.setattr(parquet, "SLICE_ROWS", 3)
        monkeypatch.setattr(ordering, "PIECE_ROWS", 4)
        monkeypatch.setattr(ordering, "_OUT_ROWS", 8)

    return shrink
