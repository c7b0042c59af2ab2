"""Draw the demo's market with the report's plot functions.

python examples/demo_picture.py docs/images/demo.png
"""

import sys

from matplotlib.figure import Figure

from fsh_connectors.report import plot_calibration, plot_intensity
from fsh_stream import evaluate
from fsh_stream.market import simulated_market


def main(path: str = "demo.png", events: int = 30_000) -> None:
    evaluation = evaluate(
        simulated_market(events), score_from=events // 8, every="100ms", horizon="10ms,50ms,200ms"
    )
    figure = Figure(figsize=(10, 6.8), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=[3, 2])
    plot_intensity(evaluation, events=40, figure=top)
    plot_calibration(evaluation, figure=bottom)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:2])
