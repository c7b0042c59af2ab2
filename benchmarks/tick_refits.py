"""Run by peer.py in tick's own environment: the refits alone, on events that are already in memory."""

import sys
import time
import warnings

import numpy as np
from tick.hawkes import HawkesSumExpKern

WINDOW, EVERY = 20_000, 4_000

warnings.simplefilter("ignore")
events = np.load(sys.argv[1])
spent = 0.0
for stop in range(EVERY, len(events) + 1, EVERY):
    window = events[max(0, stop - WINDOW) : stop]
    seconds = (window["ts"] - window["ts"][0]) / 1e9
    by_type = [seconds[window["type"] == index] for index in range(2)]
    start = time.perf_counter()
    HawkesSumExpKern(decays=np.geomspace(0.01, 1e6, 17), max_iter=1000).fit(by_type)
    spent += time.perf_counter() - start
print(spent)
