"""Pages opened in a headless Chromium."""

import html
import json
import os
import shutil
import subprocess

import pytest

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --window-size=1280,800"
)


def chromium(*arguments, profile):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *FLAGS.split(), *as_root, f"--user-data-dir={profile / 'profile'}", *arguments]
    return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout


def seen_in_browser(page, script, folder):
    """The object `seen`, as the script fills it once the page has loaded."""
    report = 'document.body.textContent = "SEEN" + JSON.stringify(seen) + "SEEN";'
    probe = f'<script>addEventListener("load", () => {{ const seen = {{}}; {script} {report} }})</script>'
    (folder / "page.html").write_text(page.read_text("utf-8") + probe, "utf-8")
    return json.loads(
        html.unescape(chromium("--dump-dom", (folder / "page.html").as_uri(), profile=folder).split("SEEN")[1])
    )
