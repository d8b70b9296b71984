"""The page of a real monitor in Chromium. Screenshots are left in pytest's temporary folder."""

import json
import os
import shutil
import time

import pytest

from running import wait_for
from servers import Web
from support import need

webdriver = pytest.importorskip("selenium.webdriver", reason="these slow tests need the dev extra: `make test-all`")
ActionChains, Keys = webdriver.ActionChains, webdriver.Keys
pytestmark = pytest.mark.slow
ODD = '<script>document.title="run"</script><a href="x">&amp; "ü"</a>\n' + "long" * 40
TOKEN = "0123456789abcdef"
SCREENS = {"desktop": (1200, 900, "light"), "phone": (360, 740, "dark")}


class Browser(webdriver.Chrome):
    def become(self, screen):
        width, height, scheme = SCREENS[screen]
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": screen == "phone"}
        self.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        self.execute_cdp_cmd(
            "Emulation.setEmulatedMedia", {"features": [{"name": "prefers-color-scheme", "value": scheme}]}
        )

    def one(self, selector):
        return wait_for(lambda: self.find_elements("css selector", selector))[0]

    def text(self, selector):
        return self.execute_script("return document.querySelector(arguments[0])?.textContent ?? ''", selector)

    def press(self, *keys):
        ActionChains(self).send_keys(*keys).perform()

    def tab_to(self, selector):
        for _ in range(80):
            self.press(Keys.TAB)
            if self.execute_script("return document.activeElement.matches(arguments[0])", selector):
                return
        pytest.fail(f"the keyboard does not reach {selector}")

    def check(self, picture):
        """It fits the screen, has loaded nothing from elsewhere, and has run nobody's label."""
        self.save_screenshot(picture)
        assert self.execute_script("return document.documentElement.scrollWidth <= screen.width || innerWidth > 1000")
        elsewhere = "return performance.getEntriesByType('resource').filter((each) => !each.name.startsWith(origin))"
        assert not self.execute_script(elsewhere) and self.title.endswith("Stopwise")
        errors = [entry for entry in self.get_log("browser") if entry["level"] == "SEVERE"]
        assert not [entry for entry in errors if "status of 401" not in entry["message"]]


@pytest.fixture
def browser():
    need("chromium", "chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in ("headless", "disable-background-networking", "disable-component-update"):
        options.add_argument(f"--{flag}")
    if os.geteuid() == 0:  # Chromium does not start as root otherwise
        options.add_argument("--no-sandbox")
    with Browser(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


@pytest.fixture
def incident(monitor, source, hook, tmp_path):
    """A monitor, and the link in its alert about hosts a and b. Host a has moved further."""
    (tmp_path / "token").write_text(TOKEN)
    (tmp_path / "monitor.toml").write_text('unit = "milliseconds"')
    source.labels = lambda host: {"host": host, "query": ODD, "a": f'{host}<a href="x">&amp;'}
    flags = "--incidents-by", "query", "--page-token-file", tmp_path / "token", "--config", tmp_path / "monitor.toml"
    daemon = monitor(*flags, "--series-metrics", 2, "--stopped-after", "1m")
    wait_for(lambda: "stopwise_series_expected{" in daemon.get("/metrics")[1], 180)
    began = time.time()
    source.values = lambda host, at: source.calm(host, at) + {"a": 200, "b": 40, "c": 0}[host] * (at > began)
    (alert,) = wait_for(lambda: hook.named("StopwiseIncident"))
    assert daemon.metric("series_alarm", host="a", exported_query=ODD) == 1
    assert daemon.metric("series_left_out") == daemon.metric("incidents") == 1
    return daemon, alert["annotations"]["page"]


@pytest.mark.parametrize("screen", SCREENS)
def test_from_the_alert_to_an_accepted_level(incident, hook, browser, screen, tmp_path):
    """At the desktop it goes by keyboard."""
    daemon, link = incident

    def use(selector):
        if screen == "phone":
            browser.one(selector).click()
        else:
            browser.tab_to(selector)
            browser.press(Keys.ENTER)

    browser.become(screen)
    browser.get(link)
    assert browser.text("#why").startswith("2 series changed together")
    ActionChains(browser).move_to_element(browser.one(".map .nsewdrag")).perform()
    assert '<a href="x">&amp;' in wait_for(lambda: browser.text(".map .hoverlayer"))
    browser.check(tmp_path / "incident.png")
    paper = browser.execute_script("return getComputedStyle(document.body).backgroundColor")
    assert (paper == "rgb(255, 255, 255)") == (screen == "desktop")

    use("#members .name")
    ActionChains(browser).move_to_element(browser.one(".large .nsewdrag")).perform()
    assert " ms" in wait_for(lambda: browser.text(".hoverlayer")) and "host=a" in browser.text(".whole")
    assert browser.text("#why").startswith("It rose to ") and " ms" in browser.text(".ytick")
    browser.one(".chart").send_keys(Keys.END)
    assert "UTC, value " in browser.text("figcaption")
    browser.check(tmp_path / "series.png")

    use("#real")
    browser.one("dialog[open] #token").send_keys("not the token", Keys.ENTER)
    browser.one("dialog[open] #wrong:not([hidden])")
    assert not daemon.logged("action")
    browser.one("#token").send_keys(TOKEN, Keys.ENTER)
    browser.one("#real[aria-pressed=true]")
    assert "0.95 times" in browser.text("#marks") and browser.switch_to.active_element.get_attribute("id") == "real"
    use("#accept")
    wait_for(lambda: browser.text("#said") == "Its level is now normal.")
    browser.check(tmp_path / "accepted.png")
    assert [entry["request"]["op"] for entry in daemon.logged("action")] == [
        "mark",
        "accept",
    ] and TOKEN not in daemon.log_path.read_text()
    (ended,) = wait_for(lambda: hook.named("StopwiseAlarm", "resolved"))
    assert (ended["labels"]["host"], ended["annotations"]["ending"]) == ("a", "accepted by request")
    wait_for(lambda: hook.named("StopwiseIncident", "resolved"))

    use(".brand")
    assert browser.one("#alarms .sketch .values").rect["height"] > 1 and browser.title == "(1) Stopwise"
    browser.check(tmp_path / "overview.png")
    browser.press("/", "host=c", Keys.ENTER)
    wait_for(lambda: browser.current_url.endswith("/?q=host%3Dc"))
    assert len(browser.find_elements("css selector", "#series .row")) == 1


def test_another_site_changes_nothing_even_with_the_token(incident, browser, keep):
    daemon, link = incident
    site = keep(Web(lambda *request: (200, "<title>Elsewhere</title>", ("Content-Type", "text/html"))))
    browser.get(link)
    browser.execute_script("keepToken(arguments[0])", TOKEN)
    browser.get(site.url)
    tries = """
        const [url, body, token, done] = arguments;
        const sent = [{ headers: { "X-Stopwise-Token": token } }, { mode: "no-cors", credentials: "include" }];
        Promise.allSettled(sent.map((options) => fetch(url, { method: "POST", body, ...options }))).then(done);
    """
    browser.execute_async_script(
        tries, link.partition("?")[0] + "key", json.dumps({"op": "accept", "incident": 1}), TOKEN
    )
    assert [entry["reason"] for entry in daemon.logged("refused action")] == ["other_site"]
    browser.execute_script(
        "document.body.append(Object.assign(document.createElement('iframe'), {src: arguments[0]}))", link
    )
    wait_for(lambda: any("frame-ancestors" in entry["message"] for entry in browser.get_log("browser")))
    assert not daemon.logged("action") and daemon.metric("series_alarm") == 2
