"""Chromium, for the tests of pages. They are skipped without it, unless a setting names it."""

import os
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
