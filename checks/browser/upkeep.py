"""Whatever a user has made can be seen, replaced and deleted from a page."""

import re
import shutil
from pathlib import Path

import requests
from playwright.sync_api import Page, expect

from checks.browser.chromium import on_both_screens, run_query
from checks.service import Service, wait_until


def choose_table(page: Page, path: Path, text: str) -> None:
    path.write_text(text)
    page.get_by_label("Tables An extract").set_input_files(path)


def _tables(page: Page, service: Service, folder: Path, shots: Path) -> None:
    uploads = page.locator("#uploads")
    page.goto(service.url)
    choose_table(page, folder / "shops.csv", "made on,Monday\nshop!n\n" + "a!1\n" * 9 + "b!2\n")
    uploads.get_by_role("button", name="Send it again").click()
    page.get_by_label("delimiter").fill("!")
    page.get_by_label("skip_rows").fill("1")
    on_both_screens(page, shots / "options")
    uploads.get_by_role("button", name="Send it again").click()
    expect(uploads).to_contain_text("is the table shops, with 10 rows")

    page.locator("#lists").get_by_role("link", name="shops").click()
    expect(page.locator(".scroll th")).to_have_text(["shop", "n"])
    page.get_by_label("shop").check()
    page.get_by_role("button", name="Count the keys").click()
    expect(page.locator(".card")).to_contain_text("90%")
    on_both_screens(page, shots / "dataset")

    page.get_by_role("link", name="Replace it").click()
    choose_table(page, folder / "newer.csv", "shop,n\nc,3\n")
    expect(uploads).to_contain_text("is the table shops, with 1 row.")
    choose_table(page, folder / "shops.csv", "shop,n\nc,3\nd,4\n")
    uploads.get_by_role("button", name="Replace it").click()
    expect(uploads).to_contain_text("is the table shops, with 2 rows.")

    choose_table(page, folder / "Shops.csv", "shop,n\ne,5\n")
    expect(uploads).to_contain_text("differ only in letter case")
    run_query(page, "SELECT * FROM SHOPS")
    expect(page.locator("#fault")).to_contain_text("could be the dataset")
    page.locator("#lists tr", has=page.get_by_role("link", name="Shops", exact=True)).get_by_text("Delete").click()
    expect(page.locator("#lists").get_by_role("link", name="Shops", exact=True)).to_have_count(0)


def _jobs(page: Page, service: Service, shots: Path) -> None:
    query = "SELECT shop, sum(n * ${times}) FROM SHOPS GROUP BY shop"
    page.get_by_text("Variables").click()
    page.get_by_label("Variables").fill("times=2")
    page.get_by_label("Query", exact=True).fill(query)
    page.reload()
    page.get_by_role("button", name="Find the skew").click()
    expect(page.locator("h1")).to_contain_text("No skew")
    report = page.url
    page.go_back()
    expect(page.locator("#lists .succeeded")).to_have_count(1)
    expect(page.get_by_label("Query", exact=True)).to_have_value(query)

    page.get_by_label("Query", exact=True).fill("SELECT 1")
    page.get_by_label("Variables").fill("")
    page.goto(report)
    page.get_by_role("link", name="Edit and run again").click()
    expect(page.get_by_label("Query", exact=True)).to_have_value(query)
    expect(page.get_by_label("Variables")).to_have_value("times=2")

    job = report.removeprefix(service.url).removesuffix("/report")
    wait_until("the result expires", lambda: requests.get(f"{service.url}{job}/result", timeout=10).status_code == 410)
    page.goto(f"{service.url}{job}/result")
    expect(page.locator("h1")).to_contain_text("expired")
    page.goto(report)
    page.get_by_role("button", name="Delete").click()
    expect(page.locator("#lists")).to_contain_text("Jobs None yet.")
    page.goto(report)
    expect(page.locator("body")).to_contain_text("It may have been deleted.")
    on_both_screens(page, shots / "error")
    page.get_by_role("link", name="Home").click()


def _logs(page: Page, folder: Path) -> None:
    rolled = folder / "eventlog_v2_local-1"
    rolled.mkdir()
    shutil.copy("tests/data/event-logs/join.zstd", rolled / "events_1_local-1.zstd")
    page.get_by_label("A table's folder").set_input_files(rolled)
    page.locator("#lists").get_by_role("link", name="join", exact=True).click()
    expect(page.locator("body")).to_contain_text("To name the key, count it in the table")
    page.get_by_role("button", name="Get a patch").first.click()
    expect(page.locator("#fault")).to_contain_text("Paste the query here")
    expect(page.get_by_label("More job fields")).to_have_value(re.compile("spark.sql.shuffle.partitions"))
    page.get_by_label("More job fields").fill("")
    page.locator("#lists tr", has=page.get_by_role("link", name="join", exact=True)).get_by_text("Delete").click()
    expect(page.locator("#lists")).to_contain_text("Event logs None yet.")


def check(page: Page, service: Service, folder: Path, shots: Path) -> None:
    _tables(page, service, folder, shots)
    _jobs(page, service, shots)
    _logs(page, folder)
