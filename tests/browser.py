"""Chromium, for the tests of pages. They are skipped without it, unless a setting names it."""

import os
import re
import shutil
from contextlib import contextmanager

import pytest

# Or else it tries to reach its maker.
QUIET = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    on_the_path = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    program = os.environ.get("REGEVAL_TEST_BROWSER") or next(on_the_path, None)
    if not program:
        pytest.skip("Chromium is not on the PATH, and REGEVAL_TEST_BROWSER does not name it")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=QUIET)
        yield browser
        browser.close()


@contextmanager
def visit(browser, address, **settings):
    """Opens a page. Fails at the end if it logged, asked or fetched anything but volumes."""
    context = browser.new_context(**{"reduced_motion": "reduce"} | settings)
    page = context.new_page()
    complaints = []
    requests = []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda complaint: complaints.append(complaint))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(address)
    yield page
    context.close()
    assert complaints == []
    fetched = {url for url in requests if not url.startswith(("data:", "blob:"))}
    beside = re.escape(address.rpartition("/")[0])
    assert {url for url in fetched if not re.fullmatch(rf"{beside}/\w*viewer/\w+\.js", url)} == {
        address
    }


def saved(page, file):
    """Presses S."""
    with page.expect_download() as download:
        page.keyboard.press("s")
    download.value.save_as(file)
    return file


def load(page, file, message):
    """Chooses a file in the part of the page that has the `message`, and returns that."""
    page.locator(message).evaluate("output => output.textContent = ''")
    page.set_input_files(message.replace("message", "file"), file)
    return page.locator(f"{message}:not(:empty)").inner_text()
