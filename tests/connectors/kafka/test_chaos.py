from tests.connectors.kafka import chaos


def test_one_round_of_faults_on_three_brokers_changes_no_forecast(java, tmp_path):
    chaos.run(tmp_path, len(chaos.ROUND), seed=0)
