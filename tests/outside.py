"""Other programs that tests use."""

import contextlib
import os
import shutil
import subprocess
import sys

import pytest

from hybridsdn.lab.sandbox import wait_until

HYBRIDSDN = [sys.executable, "-m", "hybridsdn"]
ODD_NAME = "<img src=x onerror=\"document.title='x'\">\\[b]"


def tool(name):
    """Its path. Without it a test is skipped, or in CI fails."""
    if not (path := shutil.which(name)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path


def run(*arguments, command=HYBRIDSDN, **options):
    return subprocess.run([*command, *map(str, arguments)], capture_output=True, text=True, timeout=100, **options)


def certificates(folder, authority, *names, field="CN"):
    """An authority, and for each name the `tls` section of one that it has signed."""

    def make(name, *options):
        files = {"key": str(folder / f"{name}.key"), "certificate": str(folder / f"{name}.pem")}
        new = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "1", "-subj", f"/{field}={name}"]
        run(
            *new, "-keyout", files["key"], "-out", files["certificate"], *options, command=[tool("openssl")], check=True
        )
        return files

    root = make(authority)
    leaf = ["-addext", "basicConstraints=CA:FALSE", "-addext", "subjectAltName=IP:127.0.0.1"]
    return [
        make(name, "-CA", root["certificate"], "-CAkey", root["key"], *leaf) | {"ca": root["certificate"]}
        for name in names
    ]


@contextlib.contextmanager
def browser():
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = tool("chromium")
    flags = [
        "headless",
        "disable-gpu",
        "disable-quic",
        "no-first-run",
        "disable-background-networking",
        "no-proxy-server",
    ]
    flags += ["disable-component-update", "disable-sync", "disable-dev-shm-usage", "window-size=1400,980"]
    for flag in flags + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with webdriver.Chrome(options, webdriver.ChromeService(tool("chromedriver"))) as driver:
        yield Page(driver)


class Page:
    def __init__(self, driver):
        self.driver = driver

    def texts(self, selector):
        shown = "[...document.querySelectorAll(arguments[0])].filter(e => e.checkVisibility())"
        return self.driver.execute_script(f"return {shown}.map(e => e.textContent)", selector)

    def wait_for(self, selector, text=""):
        return wait_until(lambda: [found for found in self.texts(selector) if text in found], f"'{text}' in {selector}")

    def click(self, selector):
        """With the pointer, and by place, as rows are replaced while they change."""
        script = "const r = document.querySelector(arguments[0]).getBoundingClientRect(); return [r.x + 9, r.y + 9]"
        x, y = self.driver.execute_script(script, selector)
        for kind in ("mousePressed", "mouseReleased"):
            event = {"type": kind, "x": x, "y": y, "button": "left", "clickCount": 1}
            self.driver.execute_cdp_cmd("Input.dispatchMouseEvent", event)
