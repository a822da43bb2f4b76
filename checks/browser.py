"""Uploads a file and runs a job through Swagger UI in Chromium, then opens the pages.

With a folder as its argument, it keeps screenshots there.
"""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import Locator, Page, expect, sync_playwright

from checks.service import Json, Service, serve

TOKEN = "browser-check"
QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"]


def operation(page: Page, name: str) -> Locator:
    block = page.locator(f"[id$='-{name}'].opblock")
    block.locator(".opblock-summary-control").click()
    return block


def execute(block: Locator) -> Json:
    with block.page.expect_response(lambda response: "/v1/" in response.url, timeout=120_000) as answer:
        block.get_by_role("button", name="Execute").click()
    assert answer.value.ok, answer.value.text()
    expect(block.locator(".live-responses-table")).to_contain_text(str(answer.value.status))
    return answer.value.json()


def through_swagger(page: Page, url: str, orders: Path) -> Json:
    page.goto(f"{url}/docs")
    page.get_by_role("button", name="Authorize").first.click()
    page.locator(".auth-container input").fill(TOKEN)
    page.locator(".auth-container button.authorize").click()
    page.locator(".auth-container .btn-done").click()

    upload = operation(page, "upload_dataset")
    upload.locator("input[type=file]").set_input_files(orders)
    assert execute(upload)["rows"] == 20_000

    submit = operation(page, "submit_job")
    assert execute(submit)["status"] == "succeeded", "the prefilled example must work"
    aggregate = {"group_by": ["customer"], "measures": [{"fn": "median", "column": "amount"}]}
    submit.locator("textarea").fill(json.dumps({"from": "orders", "aggregate": aggregate, "compare": ["none"]}))
    return execute(submit)


def through_a_log(page: Page, service: Service, shots: Path) -> None:
    """From the home page to the key on a task's bar."""
    token, log = {"Authorization": f"Bearer {TOKEN}"}, Path("tests/data/event-logs/adaptive.zstd").read_bytes()
    service.call("POST", "/v1/event-logs?name=nightly", data=log, headers=token)
    pages = "".join(f"{9 if row < 700 else row}\n" for row in range(40_000))
    service.call("POST", "/v1/datasets?name=visits", data="page\n" + pages, headers=token)
    page.goto(service.url)
    page.get_by_role("link", name="nightly").click()
    expect(page.locator("h1")).to_contain_text("is skewed by its key")
    page.get_by_role("link", name="visits").first.click()
    expect(page.locator("svg text.hot", has_text="key 9").first).to_be_visible()
    assert page.locator("html").evaluate("root => root.scrollWidth") <= 360, "the page scrolls sideways"
    page.screenshot(path=shots / "log-phone.png", full_page=True)
    page.set_viewport_size({"width": 1280, "height": 720})
    page.emulate_media(color_scheme="light")
    page.screenshot(path=shots / "log.png", full_page=True)


def main() -> None:
    expect.set_options(timeout=60_000)
    with tempfile.TemporaryDirectory() as name, serve(Path(name) / "data", "--token", TOKEN) as service:
        shots = Path(sys.argv[1] if len(sys.argv) > 1 else name)
        orders = Path(name) / "orders.csv"
        rows = (f"{row},{'<b>acme</b>' if row % 2 else row % 900},{row}\n" for row in range(20_000))
        orders.write_text("order,customer,amount\n" + "".join(rows))
        with sync_playwright() as playwright:
            chromium = os.environ.get("CHROMIUM") or shutil.which("chromium")
            browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
            faults: list[str] = []

            def watched(page: Page) -> Page:
                page.on("console", lambda entry: faults.append(entry.text) if entry.type == "error" else None)
                page.on("pageerror", lambda error: faults.append(str(error)))
                own = (service.url, "data:", "blob:")
                page.on("request", lambda sent: None if sent.url.startswith(own) else faults.append(sent.url))
                return page

            page = watched(browser.new_page())
            job = through_swagger(page, service.url, orders)
            page.screenshot(path=shots / "swagger.png", full_page=True)

            page = watched(browser.new_page(http_credentials={"username": "anyone", "password": TOKEN}))
            page.goto(service.url)
            page.screenshot(path=shots / "overview.png", full_page=True)
            page.locator(f"a[href$='{job['id']}/report']").click()
            expect(page.locator("h1")).to_contain_text('Key "<b>acme</b>" holds 50%')
            expect(page.locator("svg text.hot", has_text="<b>acme</b>").first).to_be_visible()
            page.screenshot(path=shots / "report.png", full_page=True)
            page.set_viewport_size({"width": 360, "height": 740})
            page.emulate_media(color_scheme="dark")
            assert page.locator("html").evaluate("root => root.scrollWidth") <= 360, "the page scrolls sideways"
            page.screenshot(path=shots / "report-phone.png", full_page=True)
            through_a_log(page, service, shots)
            assert not faults, faults
    print("Chromium: Swagger UI, the overview and the reports work, with no console errors")


if __name__ == "__main__":
    main()
