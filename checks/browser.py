"""In Chromium, goes from an empty home page to a copied patch, and through Swagger UI and an event log.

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
PASTED = """-- the time spent in each land
WITH gaps AS (
  SELECT p.land,
         c.at - lag(c.at) OVER (PARTITION BY c.person ORDER BY c.at) AS gap
  FROM clicks c
  FULL JOIN people p ON c.person = p.person
)
SELECT nvl(land, "none") AS land, sum(gap) / 60 AS minutes FROM gaps
GROUP BY 1
"""
# Chromium logs each refusal, and the check asks for some.
REFUSED = "Failed to load resource: the server responded with a status of 422"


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


def on_both_screens(page: Page, shot: Path) -> None:
    page.screenshot(path=shot.with_suffix(".png"), full_page=True)
    page.set_viewport_size({"width": 360, "height": 740})
    page.emulate_media(color_scheme="dark")
    assert page.locator("html").evaluate("root => root.scrollWidth") <= 360, f"{shot.name} scrolls sideways"
    page.screenshot(path=f"{shot}-phone.png", full_page=True)
    page.set_viewport_size({"width": 1280, "height": 720})
    page.emulate_media(color_scheme="light")


def run_query(page: Page, sql: str) -> None:
    page.get_by_label("Query", exact=True).fill(sql)
    page.get_by_role("button", name="Find the skew").click()


def to_a_patch(page: Page, service: Service, folder: Path, shots: Path) -> None:
    visits = "".join(f"{row},{7 if row % 3 else row % 5000},{row * 7919 % 100_003}\n" for row in range(90_000))
    (folder / "clicks.csv").write_text("id,person,at\n" + visits)
    (folder / "people.csv").write_text("person,land\n" + "".join(f"{row},l{row % 9}\n" for row in range(5000)))
    (folder / "empty.csv").touch()
    page.goto(service.url)
    on_both_screens(page, shots / "empty")
    page.get_by_label("Tables An extract").set_input_files(
        [folder / f"{own}.csv" for own in ("clicks", "empty", "people")]
    )
    expect(page.locator("#uploads")).to_contain_text("is the table people, with 5,000 rows")
    expect(page.locator("#uploads .failed")).to_contain_text("empty")
    for day in (1, 2):
        (folder / "sales" / f"day={day}").mkdir(parents=True)
        (folder / "sales" / f"day={day}" / "part-0.csv").write_text("shop,n\na,1\n")
    page.get_by_label("A table's folder").set_input_files(folder / "sales")
    expect(page.locator("#uploads")).to_contain_text("is the table sales, with 2 rows")
    stored = service.call("GET", "/v1/datasets/sales", headers={"Authorization": f"Bearer {TOKEN}"}).json()
    assert stored["columns"][-1] == {"name": "day", "type": "int32"}, stored
    expect(page.locator("#lists")).to_contain_text("90,000")

    run_query(page, PASTED.replace("p.land,", "p.lnad,"))
    expect(page.get_by_role("alert")).to_contain_text("There is no column `p.lnad` at line 3")
    expect(page.locator("#lines mark")).to_have_text("3")
    on_both_screens(page, shots / "fault")

    run_query(page, PASTED)
    expect(page.locator("h1")).to_contain_text("Skew fixed")
    expect(page.locator(".steps .has-note td:first-child")).to_have_text(["6", "4", "9"])
    page.get_by_role("button", name="Copy the patched SQL").click()
    expect(page.get_by_role("status")).to_have_text("Copied.")
    copied, token = page.evaluate("navigator.clipboard.readText()"), {"Authorization": f"Bearer {TOKEN}"}
    advice = service.call("GET", page.url.removeprefix(service.url).replace("report", "advice"), headers=token).json()
    assert (
        advice["diff"] and all(line in copied for line in advice["sql"].splitlines()) and "-- the time spent" in copied
    ), copied
    on_both_screens(page, shots / "many-steps")

    page.goto(service.url)
    run_query(page, "SELECT person, collect_list(at) AS times\nFROM clicks\nGROUP BY person")
    expect(page.locator("h1")).to_contain_text("Skew not fixed")
    on_both_screens(page, shots / "unfixed")


def through_a_log(page: Page, service: Service, shots: Path) -> None:
    """From the home page to the key on a task's bar."""
    token = {"Authorization": f"Bearer {TOKEN}"}
    pages = "".join(f"{9 if row < 700 else row}\n" for row in range(40_000))
    service.call("POST", "/v1/datasets?name=visits", data="page\n" + pages, headers=token)
    page.goto(service.url)
    page.get_by_label("Or an event log").set_input_files("tests/data/event-logs/adaptive.zstd")
    page.get_by_role("link", name="Open its report").click()
    expect(page.locator("h1")).to_contain_text("is skewed by its key")
    page.get_by_role("link", name="visits").first.click()
    expect(page.locator("svg text.hot", has_text="key 9").first).to_be_visible()
    on_both_screens(page, shots / "log")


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

            user = browser.new_context(
                http_credentials={"username": "anyone", "password": TOKEN},
                permissions=["clipboard-read", "clipboard-write"],
            )
            page = watched(user.new_page())
            to_a_patch(page, service, Path(name), shots)
            job = through_swagger(watched(browser.new_page()), service.url, orders)

            page.goto(service.url)
            page.screenshot(path=shots / "overview.png", full_page=True)
            page.locator(f"a[href$='{job['id']}/report']").click()
            expect(page.locator("h1")).to_contain_text('Key "<b>acme</b>" holds 50%')
            page.locator(".steps a").click()
            expect(page.locator("svg text.hot", has_text="<b>acme</b>").first).to_be_visible()
            on_both_screens(page, shots / "one-step")
            through_a_log(page, service, shots)
            assert all(fault.startswith(REFUSED) for fault in faults), faults
    print("Chromium: the home page, Swagger UI and the reports work, with no console errors")


if __name__ == "__main__":
    main()
