# SPDX-License-Identifier: GPL-2.0
"""Uses the page of aqmctl web in a headless Chromium, on the history that was recorded in the VM."""

import contextlib
import datetime
import os
import shutil
import sqlite3
import subprocess
import tempfile
import unittest
from pathlib import Path

from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

BUILT = Path("build/web")
RECORDED = BUILT / "history.db"
DESKTOP, PHONE = (1160, 1000), (390, 844)
# Only a page that is broken takes this many seconds.
PATIENCE = 120
HOSTILE = "<img src=x onerror=\"document.title='hacked'\">"


def start_browser():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or shutil.which("chromium-browser")
    flags = [
        "headless",
        "disable-gpu",
        "disable-quic",
        "no-first-run",
        "disable-background-networking",
        "disable-component-update",
        "disable-sync",
        "disable-dev-shm-usage",
        "hide-scrollbars",
        "lang=en-GB",
    ]
    # The page must work with the WAN down.
    flags.append("host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    if os.geteuid() == 0:
        flags.append("no-sandbox")
    for flag in flags:
        options.add_argument("--" + flag)
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    return webdriver.Chrome(service=Service(shutil.which("chromedriver")), options=options)


class Page(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.browser = start_browser()
        cls.addClassCleanup(cls.browser.quit)
        cls.browser.execute_cdp_cmd("Emulation.setTimezoneOverride", {"timezoneId": "UTC"})

    def setUp(self):
        directory = tempfile.TemporaryDirectory()
        self.addCleanup(directory.cleanup)
        self.file = Path(directory.name) / "history.db"
        shutil.copy(RECORDED, self.file)
        command = ["vm-images/tool", "build/tools/aqmctl", "web", "--listen", "0", "--file", self.file]
        self.server = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        self.addCleanup(self.server.communicate)
        self.addCleanup(self.server.kill)
        self.url = self.server.stdout.readline().strip()
        self.emulate(DESKTOP, "light")
        self.browser.get_log("browser")

    def tearDown(self):
        errors = self.browser.get_log("browser")
        self.browser.get("about:blank")
        if self.server.poll() is None:
            self.assertEqual(errors, [])

    def emulate(self, size, scheme):
        metrics = {"width": size[0], "height": size[1], "deviceScaleFactor": 1, "mobile": size == PHONE}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})

    def edit(self, script):
        with contextlib.closing(sqlite3.connect(self.file)) as history:
            history.executescript(script)

    def value(self, expression):
        return self.browser.execute_script("return " + expression)

    def text(self, selector):
        return self.value(f"document.querySelector('{selector}')?.innerText ?? ''")

    def expect(self, selector, part):
        with contextlib.suppress(Exception):
            WebDriverWait(self.browser, PATIENCE, 0.1).until(lambda _: part in self.text(selector))
        self.assertIn(part, self.text(selector))

    def settle(self):
        WebDriverWait(self.browser, PATIENCE, 0.1).until(lambda _: self.value("document.body.ariaBusy") == "false")

    def open(self):
        self.browser.get(self.url)
        self.settle()

    def press(self, label):
        self.browser.find_element(By.XPATH, f"//button[.='{label}']").click()
        self.settle()

    def keys(self, *keys):
        ActionChains(self.browser).send_keys(*keys).perform()
        self.settle()

    def span(self):
        return self.value("view.to - view.from")

    def test_the_first_screen_has_the_sentence_and_the_plots(self):
        backgrounds = set()
        for device, size in [("desktop", DESKTOP), ("phone", PHONE)]:
            for scheme in ["light", "dark"]:
                self.emulate(size, scheme)
                self.open()
                self.expect("h1", "the link was well.")
                self.browser.save_screenshot(str(BUILT / f"{device}-{scheme}.png"))
                self.assertEqual(self.value("document.documentElement.scrollWidth"), size[0])
                self.assertEqual(self.value("document.querySelectorAll('svg:has(polygon)').length"), 3)
                self.assertLess(self.value("document.querySelector('#plots').getBoundingClientRect().bottom"), size[1])
                backgrounds.add(self.value("getComputedStyle(document.body).backgroundColor"))
        self.assertEqual(len(backgrounds), 2)

    def test_last_night_shows_when_the_delay_rose_and_who_was_busy(self):
        # The record moves to 22:00, and a copy of its first bucket makes the present the next noon.
        with contextlib.closing(sqlite3.connect(self.file)) as history:
            [(first,)] = history.execute("SELECT min(start) FROM links WHERE level = 3")
        shift = int(datetime.datetime(2026, 3, 1, 22, tzinfo=datetime.timezone.utc).timestamp()) - first
        self.edit(f"""
            DELETE FROM links WHERE level > 3;
            DELETE FROM usage WHERE level > 3;
            UPDATE links SET start = start + {shift};
            UPDATE usage SET start = start + {shift};
            UPDATE events SET time = time + {shift};
            INSERT INTO links SELECT column1, {first + shift} + 14 * 3600, 'wan', 0, 1000, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0
                FROM (VALUES (1), (2), (3), (5));""")
        self.open()
        self.press("Hour")
        self.expect("#count", "No devices had traffic")
        self.press("Last night")
        self.assertEqual(self.span(), 12 * 3600)
        self.assertRegex(self.text("#peak"), r"rose to \d+ ms for uploads at .*2[23]:.* phone had")
        self.assertIn("games-console", self.text("#rows"))
        self.press("Show that moment")
        self.assertLess(self.span(), 600)
        self.assertIn("phone", self.text("#legend"))
        self.browser.back()
        self.expect("#pick", "18:00")

    def test_the_sentence_says_where_the_queue_is(self):
        worst = "SELECT start FROM links WHERE level = 1 ORDER BY beyond DESC LIMIT 1"
        self.edit(f"DELETE FROM links WHERE level > 1 AND level < 5 OR start > ({worst})")
        self.open()
        self.expect("h1", "slow: uploads queue beyond this router.")

    def test_a_drag_zooms_and_the_cursor_reads(self):
        self.open()
        whole, chart = self.span(), self.browser.find_element(By.ID, "chart")
        ActionChains(self.browser).move_to_element_with_offset(chart, 220, 0).perform()
        self.expect("#readout", "work-laptop")
        self.browser.save_screenshot(str(BUILT / "readout.png"))
        ActionChains(self.browser).click_and_hold().move_by_offset(200, 0).release().perform()
        self.settle()
        self.assertAlmostEqual(self.span() / whole, 200 / chart.size["width"], delta=0.03)

    def test_the_keyboard_reaches_everything(self):
        self.open()
        whole = self.span()

        def tab_to(selector):
            for _ in range(30):
                if self.value(f"document.activeElement.matches('{selector}')"):
                    return
                self.keys(Keys.TAB)
            self.fail(f"Tab does not reach {selector}")

        tab_to("#chart")
        self.keys(Keys.HOME, *[Keys.RIGHT] * 20)
        self.expect("#readout", "Delay here")
        self.keys(Keys.ENTER)
        self.assertLess(self.span(), whole / 3)
        self.keys("-")
        self.assertAlmostEqual(self.span(), whole, delta=5)
        tab_to("#search")
        self.keys("2001:db8:1::23")
        self.expect("#count", "1 device,")
        self.assertRegex(self.text("#rows"), r"(?s)phone.*2001:db8:1::23")

    def test_100_000_classes_are_sorted_and_searched(self):
        self.edit("""
            WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 100000)
            INSERT INTO owners SELECT -n, 'wan', n, 'Subscriber ' || n, '', 'Tower ' || (n % 50), 0, 0, 0 FROM numbers;
            INSERT INTO usage SELECT 1, level, start, id, 100001 + id, -id
                FROM (SELECT level, min(start) AS start FROM links GROUP BY level) CROSS JOIN owners WHERE id < 0;""")
        self.open()
        self.press("Classes")
        self.expect("#count", "1–25 of 100000 classes")
        self.press("Download")
        self.assertEqual(self.text("#rows .name"), "Subscriber 100000")
        self.press("Name")
        self.press("Next")
        self.assertEqual(self.text("#rows .name"), "Subscriber 26")
        self.browser.find_element(By.ID, "search").send_keys("subscriber 54321")
        self.expect("#count", "1 class,")
        self.assertIn("Tower 21", self.text("#rows"))

    def test_a_name_stays_text(self):
        quoted = HOSTILE.replace("'", "''")
        self.edit(f"UPDATE owners SET name = '{quoted}', parent = '{quoted}'; UPDATE events SET text = '{quoted}'")
        self.emulate(PHONE, "light")
        self.open()
        ActionChains(self.browser).move_to_element(self.browser.find_element(By.ID, "chart")).perform()
        for part in ["#numbers", "#legend", "#peak", "#readout", "#rows", "#events"]:
            self.expect(part, HOSTILE)
        self.assertEqual(self.value("document.images.length"), 0)
        self.assertEqual(self.value("document.documentElement.scrollWidth"), PHONE[0])

    def test_it_follows_the_history_and_says_when_there_is_none(self):
        self.file.write_bytes(b"")
        self.open()
        self.expect("h1", "There is no data yet.")
        os.replace(shutil.copy(RECORDED, self.file.with_suffix(".new")), self.file)
        self.expect("#legend", "work-laptop")
        self.server.kill()
        self.expect("h1", "The router does not answer.")


if __name__ == "__main__":
    unittest.main()
