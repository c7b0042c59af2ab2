"""How well `branching` recovers linear Hawkes processes of two types with exponential kernels."""

import numpy as np

from fsh_stream import fit

MATRIX, BACKGROUND = np.array([[0.4, 0.1], [0.3, 0.2]]), np.array([0.5, 0.3])
# The branching matrix, the background, and the kernels' decay rates.
PROCESSES = (
    (MATRIX, BACKGROUND, ((2, 0.5), (5, 1))),
    (np.array([[0.5, 0], [0.25, 0.3]]), np.array([0.5, 0.5]), ((1, 1), (1, 1))),
    (np.array([[0.3, 0.45], [0.45, 0.3]]), np.array([0.5, 0.2]), ((10, 10), (3, 3))),
    (np.array([[0.4, 0.2], [0.1, 0.3]]), np.array([0.5, 0.5]), ((2, 2), (2, 2))),
    (np.array([[0.4, 0.2], [0, 0.3]]), np.array([0.5, 0.3]), ((4, 0.2), (1, 0.3))),
)
SEEDS = range(100, 103)


def linear_hawkes(events, seed, matrix=MATRIX, background=BACKGROUND, decays=((2.0, 0.5), (5.0, 1.0))):
    """By generations: each event has Poisson many children of each type, after exponential lags."""
    random, kinds = np.random.default_rng(seed), np.arange(len(background))
    end = events / np.linalg.solve(np.eye(len(kinds)) - matrix, background).sum()
    types = np.repeat(kinds, random.poisson(background * end))
    generations = [(random.uniform(0, end, len(types)), types)]
    while len(types):
        counts = random.poisson(matrix[:, types])
        children, parents = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
        times = generations[-1][0][parents] + random.exponential(
            1 / np.array(decays)[children, types[parents]]
        )
        types = children[times < end]
        generations.append((times[times < end], types))
    times, types = map(np.concatenate, zip(*generations, strict=True))
    return {"time": np.sort(times), "type": types[np.argsort(times)]}


if __name__ == "__main__":
    for matrix, background, decays in PROCESSES:
        found = [fit(linear_hawkes(15_000, seed, matrix, background, decays)).branching() for seed in SEEDS]
        errors = [round(float(np.abs(one.mean - matrix).max()), 3) for one in found]
        off = [round(float(np.abs(one.background / background - 1).max()), 2) for one in found]
        covered = np.mean([(one.low < matrix) & (matrix < one.high) for one in found])
        print(f"{decays}: largest error {errors}, of the background {off}; covered {covered:.2f}", flush=True)
