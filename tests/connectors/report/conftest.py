from tests.connectors.replay.conftest import cli, small_steps

__all__ = ["cli", "small_steps"]
