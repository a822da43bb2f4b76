"""Starts Chromium, and has what the checks of the pages share."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from playwright.sync_api import Page, expect, sync_playwright

from checks.service import Service

TOKEN = "browser-check"
AUTHORIZED = {"Authorization": f"Bearer {TOKEN}"}
QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"]
# Chromium logs each refusal and each lost connection, and the checks ask for some.
ASKED_FOR = (
    *(f"Failed to load resource: the server responded with a status of {status}" for status in (404, 409, 410, 422)),
    "Failed to load resource: net::ERR_INTERNET_DISCONNECTED",
)
TOO_WIDE = "all => all.filter(own => own.getBoundingClientRect().right > 360).map(own => own.outerHTML.slice(0, 80))"


@contextmanager
def chromium(service: Service) -> Iterator[Callable[..., Page]]:
    """Gives a way to open a page as a new user. Fails if a page logs an error, or asks another host for anything."""
    expect.set_options(timeout=90_000)
    faults: list[str] = []
    host = service.url.removeprefix("http://")
    with sync_playwright() as playwright:
        path = os.environ.get("CHROMIUM") or shutil.which("chromium")
        browser = playwright.chromium.launch(executable_path=path, args=QUIET)

        def note_request(url: str) -> None:
            if not url.startswith((service.url, f"http://me:{TOKEN}@{host}", "data:", "blob:")):
                faults.append(url)

        def new_page(**options: Any) -> Page:
            page = browser.new_context(permissions=["clipboard-read", "clipboard-write"], **options).new_page()
            page.set_default_timeout(90_000)
            page.on("console", lambda entry: faults.append(entry.text) if entry.type == "error" else None)
            page.on("pageerror", lambda error: faults.append(str(error)))
            page.on("request", lambda request: note_request(request.url))
            page.on("dialog", lambda dialog: dialog.accept())
            return page

        yield new_page
    assert all(fault.startswith(ASKED_FOR) for fault in faults), faults


def on_both_screens(page: Page, shot: Path) -> None:
    page.screenshot(path=shot.with_suffix(".png"), full_page=True)
    page.set_viewport_size({"width": 360, "height": 740})
    page.emulate_media(color_scheme="dark")
    fits = page.locator("html").evaluate("root => root.scrollWidth") <= 360
    assert fits, f"{shot.name} scrolls sideways: {page.locator('body *:not(.scroll *)').evaluate_all(TOO_WIDE)}"
    page.screenshot(path=f"{shot}-phone.png", full_page=True)
    page.set_viewport_size({"width": 1280, "height": 720})
    page.emulate_media(color_scheme="light")


def run_query(page: Page, sql: str) -> None:
    page.get_by_label("Query", exact=True).fill(sql)
    page.get_by_role("button", name="Find the skew").click()
