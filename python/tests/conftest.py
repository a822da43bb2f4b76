"""One Spark on loopback for all tests. Each test runs on a classic session, and on Spark 4 also over Connect."""

import pyspark
import pytest

from checks import local_spark

HAS_CONNECT_SERVER = not pyspark.__version__.startswith("3.")
SETTINGS = {
    **local_spark.FOR_SMALL_DATA,
    **local_spark.NO_BROADCAST,
    "spark.sql.adaptive.coalescePartitions.enabled": "false",
    "spark.sql.session.timeZone": "America/New_York",
    "spark.ui.enabled": "false",
}


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spark")
    with local_spark.connect_server(folder, 8, "2g", SETTINGS, HAS_CONNECT_SERVER) as started:
        spark = started.session
        spark.sql("CREATE DATABASE shop")
        orders = "SELECT id, IF(id % 2 = 0, 42, id % 500) AS customer FROM range(0, 8000, 1, 2)"
        spark.sql(f"CREATE TABLE shop.orders USING parquet AS {orders}")
        spark.sql("CREATE TABLE shop.customers USING parquet AS SELECT id, 'r' || id % 4 AS region FROM range(500)")
        yield started


@pytest.fixture(params=["classic", "connect"] if HAS_CONNECT_SERVER else ["classic"])
def spark(request, server):
    return server.session.newSession() if request.param == "classic" else server.connect()
