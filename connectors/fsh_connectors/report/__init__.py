"""An evaluation as plots and as one HTML page. See docs/python.md.

Each plot function gives a matplotlib figure. It draws on the `figure` that it is given, if any.
"""

from fsh_connectors.report.checks import plot_calibration, plot_counts, plot_qq
from fsh_connectors.report.course import plot_gain, plot_intensity, plot_refits
from fsh_connectors.report.page import write_report
from fsh_connectors.report.parameters import plot_influence, plot_transitions

__all__ = [
    "plot_calibration",
    "plot_counts",
    "plot_gain",
    "plot_influence",
    "plot_intensity",
    "plot_qq",
    "plot_refits",
    "plot_transitions",
    "write_report",
]
