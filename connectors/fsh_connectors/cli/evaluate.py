"""`fsh-stream evaluate`"""

from fsh_connectors.cli.flags import PROCESSOR, AsJson, Inputs
from fsh_connectors.cli.options import Shared, shared_options
from fsh_connectors.cli.scores import score_tables
from fsh_connectors.cli.terminal import print_json, say, table_lines


@shared_options("feed", *PROCESSOR)
def evaluate(inputs: Inputs, shared: Shared, as_json: AsJson = False) -> None:
    """Score the forecasts walk-forward, beside linear Hawkes, Poisson and an exponential average."""
    config = shared.config()

    from fsh_connectors.feeds import read_messages
    from fsh_stream.evaluation.result import evaluate

    result = evaluate(read_messages(inputs, shared.feed_options()), **dict(config)).to_dict()
    if as_json:
        print_json(result)
        return
    for table in score_tables(result, config.time_unit):
        for line in (table.title, *table_lines(table.rows), ""):
            say(line)
