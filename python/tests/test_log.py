from pathlib import Path

import pytest
import unskew

LOGS = Path(__file__).parents[2] / "tests/data/event-logs"


def test_a_log_names_its_skewed_stage():
    log = unskew.read_log(LOGS / "join.lz4")
    worst = log.stages[0]
    assert (worst.stage, worst.kind, worst.keys, worst.slowest.index) == (4, "keys", ["customer"], 15)
    assert log.diagnosis.startswith("Stage 4 is skewed by its key") and log.to_dict()["stages"][0]["stage"] == 4
    assert log.diagnosis in str(log) and "<td" in log._repr_html_()


@pytest.mark.parametrize(
    ("path", "words"),
    [
        (LOGS / "nope", "cannot read .*nope"),
        (LOGS / "README.md", "no Spark event log"),
        ("s3://a/b", "not a local path"),
    ],
)
def test_what_is_no_log_is_refused(path, words):
    with pytest.raises(unskew.Error, match=words) as raised:
        unskew.read_log(path)
    assert raised.value.code == "unreadable_file"
