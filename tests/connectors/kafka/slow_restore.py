"""The command line, but a restore does not end until the file named by the first argument exists."""

import sys
from pathlib import Path

from fsh_connectors.cli import main
from fsh_connectors.kafka.partition import Partition
from tests.connectors.kafka.harness import wait_until

if __name__ == "__main__":
    gate, restore = Path(sys.argv.pop(1)), Partition.restore

    def restore_slowly(*arguments):
        wait_until(gate.exists, "the test")
        return restore(*arguments)

    Partition.restore = restore_slowly
    main()
