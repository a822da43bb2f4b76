"""The pages outlast a reload, a slow upload and a lost connection, and mark a query's mistake."""

from pathlib import Path

from playwright.sync_api import Page, Route, expect

from checks.browser.chromium import TOKEN, on_both_screens, run_query
from checks.browser.upkeep import choose_table
from checks.service import Service

# It compares 1.6 billion pairs of rows.
ENDLESS = "SELECT count(*) FROM ones a JOIN ones b ON a.k = b.k AND a.n * b.n % 7 = 3"
# Each query, what its message must say, and the text that must be marked.
MISTAKES = [
    ("SELECT count(*) FROM (SELECT *\nFROM ones", "is never closed", "("),
    ("SELECT *\nFORM ones", "Did you mean FROM?", "FORM"),
    ("SELECT k,\n  cout(*) FROM ones GROUP BY k", "Did you mean", "cout"),
    ("SELECT *\nFROM ones WHERE k = ${day}", "Give one under Variables", "FROM ones WHERE k = ${day}"),
    ("SELECT k,\n  n, count(*)\nFROM ones\nGROUP BY k", "neither in GROUP BY", "n"),
]


def _a_query_waits_for_an_upload(page: Page, folder: Path) -> None:
    held: list[Route] = []
    page.route("**/v1/datasets?*", lambda route: held.append(route))
    choose_table(page, folder / "ones.csv", "k,n\n" + "".join(f"1,{row}\n" for row in range(40_000)))
    run_query(page, "SELECT count(*) FROM ones")
    expect(page.locator("#phase")).to_have_text("waiting for the uploads")
    held.pop().continue_()
    expect(page.locator("h1 .verdict")).to_be_visible()
    page.unroute("**/v1/datasets?*")
    page.get_by_role("link", name="Home").click()


def _a_long_job(page: Page, service: Service, shots: Path) -> None:
    cancel_in_list = page.locator("#lists").get_by_role("button", name="Cancel")
    run_query(page, ENDLESS)
    expect(cancel_in_list).to_be_visible()
    page.reload()
    on_both_screens(page, shots / "running")
    cancel_in_list.click()
    expect(page.locator("#lists .canceled")).to_have_count(1)

    run_query(page, ENDLESS)
    expect(cancel_in_list).to_be_visible()
    page.context.set_offline(True)
    expect(page.locator("#phase")).to_have_text("waiting for the connection")
    expect(page.locator("#trouble")).to_contain_text("keeps trying")
    page.context.set_offline(False)
    expect(page.locator("#trouble")).to_be_hidden()
    expect(page.locator("#phase")).to_have_text("executing")
    expect(page.locator("#fault")).to_be_hidden()

    page.locator("#lists a").first.click()
    page.locator("#spec summary").click()
    page.get_by_role("button", name="Cancel").click()
    expect(page.locator("h1")).to_have_text("The job was canceled.")
    expect(page.locator("#spec pre")).to_be_visible()
    page.goto(service.url)


def check(page: Page, service: Service, folder: Path, shots: Path) -> None:
    page.goto(service.url)
    _a_query_waits_for_an_upload(page, folder)
    for query, words, marked in MISTAKES:
        run_query(page, query)
        expect(page.locator("#fault")).to_contain_text(words)
        expect(page.locator("#fault mark")).to_have_text(marked)
    _a_long_job(page, service, shots)


def with_the_token_in_the_address(page: Page, service: Service, folder: Path) -> None:
    page.goto(service.url.replace("://", f"://me:{TOKEN}@"))
    choose_table(page, folder / "signed.csv", "k\n1\n")
    expect(page.locator("#uploads")).to_contain_text("is the table signed, with 1 row.")
    run_query(page, "SELECT count(*) FROM signed")
    expect(page.locator("h1 .verdict")).to_be_visible()
