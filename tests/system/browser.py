"""The page in a real Chromium. SCREENSHOTS names a folder for pictures."""

import os
import re
from contextlib import contextmanager

from selenium import webdriver
from selenium.webdriver.common.keys import Keys

from internet import run
from nodes import wait_until


@contextmanager
def chromium(binary="/usr/bin/chromium"):
    run("ip", "link", "set", "lo", "up")
    options = webdriver.ChromeOptions()
    options.binary_location = str(binary)
    for flag in ["--headless=new", "--no-sandbox", "--no-proxy-server", "--disable-gpu"]:
        options.add_argument(flag)
    # It may be in another network namespace than its driver.
    options.add_argument("--remote-debugging-pipe")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with webdriver.Chrome(options, webdriver.ChromeService("/usr/bin/chromedriver")) as browser:
        yield browser
        faults = [line for line in browser.get_log("browser") if line["source"] != "network"]
        assert not faults


class Page:
    def __init__(self, browser, device):
        self.browser, self.device = browser, device
        browser.switch_to.new_window("window")
        self.window = browser.current_window_handle
        browser.get(device.url)
        wait_until("the page is live", lambda: self.find("#cover").is_displayed())

    def front(self):
        self.browser.switch_to.window(self.window)
        return self.browser

    def find(self, selector):
        return self.front().find_element("css selector", selector)

    def text(self):
        return self.front().execute_script("return document.body.innerText")

    def shows(self, pattern):
        try:
            wait_until(f"the page shows {pattern}", lambda: re.search(pattern, self.text()))
        except AssertionError as error:
            raise AssertionError(self.text()) from error
        return re.search(pattern, self.text())

    def press(self, label):
        """By keyboard, as everything here is."""
        path = f'//*[self::button or self::a or self::summary][text()="{label}"]'
        found = self.front().find_elements("xpath", path)
        next(element for element in found if element.is_displayed()).send_keys(Keys.ENTER)

    def confirm(self, label):
        self.press(label)
        self.browser.switch_to.alert.accept()

    def fill(self, field, text):
        self.find(f"#{field}").clear()
        self.find(f"#{field}").send_keys(str(text))

    def drop(self, path):
        data = {"items": [], "files": [str(path)], "dragOperationsMask": 1}
        for kind in ["dragEnter", "dragOver", "drop"]:
            event = {"type": kind, "x": 200, "y": 250, "data": data}
            self.front().execute_cdp_cmd("Input.dispatchDragEvent", event)
        self.shows(re.escape(path.name))

    def link(self):
        return self.shows(r"spores1\w+")[0]

    def look_up(self, link):
        self.press("Receive")
        self.fill("link", link)
        self.press("See what is offered")

    def photograph(self, selector):
        path = self.device.home / "code.png"
        wait_until("there is a code", lambda: self.front().find_elements("css selector", selector))
        self.find(selector).screenshot(str(path))
        return path

    def picture(self, name):
        """Also checks that nothing overflows at a phone's width."""
        for width, scheme in [(360, "dark"), (800, "light")]:
            command = self.front().execute_cdp_cmd
            size = {"width": width, "height": 1000, "deviceScaleFactor": 1, "mobile": False}
            command("Emulation.setDeviceMetricsOverride", size)
            colours = [{"name": "prefers-color-scheme", "value": scheme}]
            command("Emulation.setEmulatedMedia", {"features": colours})
            assert self.browser.execute_script("return document.body.scrollWidth") <= width
            if folder := os.environ.get("SCREENSHOTS"):
                self.browser.save_screenshot(f"{folder}/{name}-{scheme}.png")
