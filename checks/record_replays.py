"""Records what a real Spark replies to the probes, for the tests in crates/spark/tests/replays.rs.

Run it after a change to a probe's SQL: `python -m checks.record_replays`. Each case is a `.sql` file there.
"""

import json
import tempfile
from pathlib import Path
from typing import Any

import unskew
from unskew import _native
from unskew._session import Session

from checks import local_spark

REPLAYS = Path(__file__).parents[1] / "crates/spark/tests/replays"
SETTINGS = {**local_spark.FOR_SMALL_DATA, **local_spark.NO_BROADCAST, "spark.sql.adaptive.enabled": "false"}
# Key 42 has 30% of the orders, in tasks that are large enough to be sampled. Note 3 has most of the notes' bytes.
TABLES = {
    "orders": """select id, if(id % 10 < 3, 42, id % 100) as customer, double(id % 97) as amount,
        timestamp_seconds(1710054000 + 3600 * if(id % 2 = 0, 0, id % 50)) as hour from range(0, 8400, 1, 2)""",
    "customers": "select id, concat('r', id % 4) as region from range(0, 100, 1, 1)",
    "notes": "select id, id % 100 as customer, repeat('x', if(id = 3, 3000000, 10)) as body from range(0, 500, 1, 2)",
}


class Recorder(Session):
    def __init__(self, spark: Any) -> None:
        super().__init__(spark)
        self.calls: dict[str, dict[str, object]] = {}

    def call(self, method: str, arguments: str) -> str:
        recorded = self.calls.setdefault(method + arguments, {"method": method, "arguments": json.loads(arguments)})
        try:
            reply = super().call(method, arguments)
        except unskew.Error as error:
            recorded["error"] = error.detail.split("\n\tat ")[0]
            raise
        recorded.setdefault("reply", json.loads(reply))
        return reply


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        spark = local_spark.start(Path(folder), 8, more=SETTINGS)
        for name, query in TABLES.items():
            spark.sql(query).createTempView(name)
        for case in sorted(REPLAYS.glob("*.sql")):
            recorder = Recorder(spark)
            with recorder.on_this_thread():
                _native.Advisor().advise(recorder, case.read_text(), '{"broadcast_limit": 0}', None)
            lines = (json.dumps(call, separators=(",", ":")) + "\n" for call in recorder.calls.values())
            case.with_suffix(".jsonl").write_text("".join(lines))
        spark.stop()


if __name__ == "__main__":
    main()
