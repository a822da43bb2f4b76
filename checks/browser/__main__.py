"""In Chromium, goes from an empty home page to a copied patch, and through Swagger UI and an event log.

With a folder as its argument, it keeps screenshots there.
"""

import json
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import Locator, Page, expect

from checks.browser import mishaps, upkeep
from checks.browser.chromium import AUTHORIZED, TOKEN, chromium, on_both_screens, run_query
from checks.service import Json, Service, serve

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
    stored = service.call("GET", "/v1/datasets/sales", headers=AUTHORIZED).json()
    assert stored["columns"][-1] == {"name": "day", "type": "int32"}, stored
    expect(page.locator("#lists")).to_contain_text("90,000")

    run_query(page, PASTED.replace("p.land,", "p.lnad,"))
    expect(page.get_by_role("alert")).to_contain_text("There is no column p.lnad at line 3")
    expect(page.locator("#lines mark")).to_have_text("3")
    on_both_screens(page, shots / "fault")

    run_query(page, PASTED)
    expect(page.locator("h1")).to_contain_text("Skew fixed")
    expect(page.locator(".steps .has-note td:first-child")).to_have_text(["6", "4", "9"])
    page.get_by_role("button", name="Copy the patched SQL").click()
    expect(page.get_by_role("status")).to_have_text("Copied.")
    copied = page.evaluate("navigator.clipboard.readText()")
    advice = service.call(
        "GET", page.url.removeprefix(service.url).replace("report", "advice"), headers=AUTHORIZED
    ).json()
    assert (
        advice["diff"] and all(line in copied for line in advice["sql"].splitlines()) and "-- the time spent" in copied
    ), copied
    fixes = [step["fix"] for step in advice["steps"] if "fix" in step]
    assert fixes and sorted(page.locator(".patch code").all_inner_texts()) == sorted(fix["strategy"] for fix in fixes)
    for fix in fixes:
        expect(page.locator(".patch")).to_contain_text(f"{fix['imbalance_after']:.2f}×")
    page.locator("details").evaluate_all("folds => folds.forEach(fold => fold.open = true)")
    prose = " ".join(page.locator("h1, h2, h3, p, li, th, td, figcaption").all_inner_texts())
    assert "`" not in prose and " 1 rows" not in prose, prose
    assert not [heading for heading in page.locator("h2, h3").all_inner_texts() if "_" in heading or "grid" in heading]
    on_both_screens(page, shots / "many-steps")

    page.goto(service.url)
    run_query(page, "SELECT person, collect_list(at) AS times\nFROM clicks\nGROUP BY person")
    expect(page.locator("h1")).to_contain_text("Skew not fixed")
    on_both_screens(page, shots / "unfixed")


def through_a_log(page: Page, service: Service, shots: Path) -> None:
    """From the home page to the key on a task's bar."""
    pages = "".join(f"{9 if row < 700 else row}\n" for row in range(40_000))
    service.call("POST", "/v1/datasets?name=visits", data="page\n" + pages, headers=AUTHORIZED)
    page.goto(service.url)
    page.get_by_label("Or an event log").set_input_files("tests/data/event-logs/adaptive.zstd")
    page.get_by_role("link", name="Open its report").click()
    expect(page.locator("h1")).to_contain_text("is skewed by its key")
    assert "POST" not in page.inner_text("body") and "`" not in " ".join(page.locator("p, li").all_inner_texts())
    page.get_by_role("link", name="visits").first.click()
    expect(page.locator("h1")).to_be_in_viewport()
    expect(page.locator("svg text.hot", has_text="key 9").first).to_be_visible()
    on_both_screens(page, shots / "log")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shots = Path(sys.argv[1] if len(sys.argv) > 1 else name)
        orders = folder / "orders.csv"
        rows = (f"{row},{'<b>acme</b>' if row % 2 else row % 900},{row}\n" for row in range(20_000))
        orders.write_text("order,customer,amount\n" + "".join(rows))
        with serve(folder / "data", "--token", TOKEN) as service, chromium(service) as new_page:
            page = new_page(http_credentials={"username": "anyone", "password": TOKEN})
            to_a_patch(page, service, folder, shots)
            job = through_swagger(new_page(), service.url, orders)

            page.goto(service.url)
            page.screenshot(path=shots / "overview.png", full_page=True)
            page.locator(f"a[href$='{job['id']}/report']").click()
            expect(page.locator("h1")).to_contain_text('Key "<b>acme</b>" holds 50%')
            page.locator(".steps a").click()
            expect(page.locator("svg text.hot", has_text="<b>acme</b>").first).to_be_visible()
            on_both_screens(page, shots / "one-step")
            through_a_log(page, service, shots)
            mishaps.with_the_token_in_the_address(new_page(), service, folder)
        with serve(folder / "fresh", "--result-ttl", "1s") as service, chromium(service) as new_page:
            page = new_page()
            upkeep.check(page, service, folder, shots)
            mishaps.check(page, service, folder, shots)
    print("Chromium: the home page, Swagger UI and the reports work, with no console errors")


if __name__ == "__main__":
    main()
