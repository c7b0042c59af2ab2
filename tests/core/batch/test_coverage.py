import pytest

from benchmarks import coverage


@pytest.mark.slow
@pytest.mark.parametrize("setting", [coverage.paper_sim, coverage.demo_market])
def test_90_percent_intervals_cover_the_truth_85_to_95_percent_of_the_time(setting):
    assert coverage.DATA_SETS >= 100
    (batch, stream), _ = coverage.coverage(setting())
    assert 0.85 < batch < 0.95
    assert 0.85 < stream < 0.95
