"""Runs a query on Spark from the home page."""

from playwright.sync_api import expect

from checks.browser.chromium import chromium, run_query
from checks.service import Service

QUERY = """SELECT id, sum(id) OVER (PARTITION BY k ORDER BY id) AS total
FROM (SELECT id, IF(id % 2 = 0, 7, id) AS k FROM range(60000))
"""
SMALL_DATA = '{"spark_conf": {"spark.sql.adaptive.coalescePartitions.enabled": "false"}, "partitions": 16}'


def check(service: Service) -> None:
    with chromium(service) as new_page:
        page = new_page()
        page.goto(service.url)
        page.locator("#engine").select_option("spark")
        run_query(page, "SELECT *\nFORM range(3)")
        expect(page.locator("#fault mark")).to_have_text("FORM")

        page.get_by_text("More job fields").click()
        page.get_by_label("More job fields").fill(SMALL_DATA)
        run_query(page, QUERY)
        expect(page.locator("h1")).to_contain_text("Key 7 holds 50%")
        expect(page.locator("pre.diff ins").first).to_be_visible()
        expect(page.locator("#runs summary")).to_contain_text("all gave the same rows")
    print("Chromium: a query runs on Spark from the home page", flush=True)
