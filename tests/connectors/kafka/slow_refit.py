"""The command line, but the second refit takes longer than a session of the consumer group."""

import sys
import time
from itertools import count

from fsh_connectors.cli import main
from fsh_connectors.kafka.member import Member
from fsh_stream.stream.refit.job import Refit

SECONDS = 9

if __name__ == "__main__":
    result, run, refits = Refit.result, Member.run, count()

    def slow_result(refit):
        if next(refits) == 1:
            time.sleep(SECONDS)
            print("slow refit done", file=sys.stderr)
        return result(refit)

    def run_slowly(member):
        Refit.result = slow_result
        run(member)

    Member.run = run_slowly
    main()
