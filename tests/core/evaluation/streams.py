"""Small streams for the evaluation's tests."""

import numpy as np

from fsh_stream import Config
from fsh_stream.evaluation.recorder import Recorder

SECOND = 10**9


def clustered(parents, seed=0, tick=1, start=0):
    """Events `a` at rate 1, each with a few `b` soon after. A coarse `tick` makes ties."""
    random = np.random.default_rng(seed)
    firsts = np.cumsum(random.exponential(1.0, parents))
    children = np.repeat(firsts, random.poisson(1.0, parents))
    seconds = np.concatenate([firsts, children + random.exponential(0.05, len(children))])
    order = np.argsort(seconds)
    return [
        {"ts": start + int(seconds[index] * SECOND) // tick * tick, "type": "ab"[int(index >= parents)]}
        for index in order
    ]


def recorded(messages, **options):
    recorder = Recorder.from_config(Config(**options))
    recorder.learn_many(messages)
    return recorder
