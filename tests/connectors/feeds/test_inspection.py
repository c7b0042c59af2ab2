import json

from fsh_connectors.cli.app import run
from tests.connectors.feeds import samples as s


def test_the_facts_do_not_depend_on_blocks(tmp_path, capsys, small_blocks):
    times = [10 + row // 2 * 0.002 for row in range(100)]
    path = s.write(tmp_path, "time,type\n" + "".join(f"{time:.3f},a\n" for time in [*times, 10.09, 70.098]))
    for _ in range(2):
        assert run(["inspect", str(path), "--json"]) == 0
        found = json.loads(capsys.readouterr().out)
        facts = found["symbols"][""]
        assert (found["format"], found["messages"], facts["types"]) == ("events", 102, {"a": 102})
        assert (facts["clock"], facts["ties"], facts["longest_gap_seconds"]) == ("2ms", 50, 60)
        assert (facts["out_of_order"], facts["most_late"]) == (1, "8ms")
        assert facts["first_out_of_order"] == f"{path}, line 102"
        small_blocks(40)


def test_trades_alone_can_be_inspected(tmp_path, capsys):
    assert run(["inspect", str(s.write(tmp_path, s.TARDIS_TRADES))]) == 0
    assert "tardis: trades, as CSV" in capsys.readouterr().out


def test_bad_input_exits_2(tmp_path, capsys):
    assert run(["inspect", str(tmp_path / "none.csv")]) == 2
    assert "none.csv: no such file" in capsys.readouterr().err
