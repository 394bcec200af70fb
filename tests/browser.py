"""Pages opened in a headless Chromium."""

import contextlib
import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

LAPTOP = {"width": 1280, "height": 720}
PHONE = {"width": 390, "height": 844}
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@contextlib.contextmanager
def chromium():
    path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if path is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=QUIET)
        yield browser
        browser.close()


@contextlib.contextmanager
def opened(browser, path, screen=LAPTOP, link=""):
    """An error in the page's script fails the test."""
    page = browser.new_page(viewport=screen)
    errors = []
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(path.as_uri() + link)
    yield page
    page.close()
    assert not errors


def shown_codes(page):
    return page.locator("#center-table tbody tr:visible").evaluate_all("rows => rows.map((row) => row.dataset.code)")
