"""Draw the demo's market with the report's plot functions.

python examples/demo_picture.py docs/images/demo.png
"""

import sys

from matplotlib.figure import Figure

from fsh_connectors.report import plot_counts, plot_intensity
from fsh_stream import evaluate
from fsh_stream.market import simulated_market


def main(path: str = "demo.png", events: int = 30_000) -> None:
    evaluation = evaluate(simulated_market(events), score_from=events // 8)
    figure = Figure(figsize=(10, 6.4), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=[3, 2])
    plot_intensity(evaluation, events=60, figure=top)
    plot_counts(evaluation, figure=bottom)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:2])
