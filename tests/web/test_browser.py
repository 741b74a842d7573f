"""The page in a real browser, at the widths of a laptop and a phone."""

import signal
import subprocess
import urllib.request
from collections import Counter
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from rxd.cli.demo_band import cut_short, meshtastic_packet, node_info
from rxd.recordings import RecordingWriter
from rxd.service.monitor import status_fields
from rxd.service.supervisor import SourceState
from rxd.transmit import lora_frame, psk_css_frame
from tests.support.browser import LAPTOP, PHONE, chromium
from tests.support.bursts import WAIT_S, make_config, strict_json
from tests.support.daemon import RXD, STOP_LIMIT_S, Daemon, free_port
from tests.support.signals import Sent, on_air

HOSTILE = '<img src=x onerror="window.hacked=1">\u202e'
SHOWN = HOSTILE.replace("\u202e", r"\u202e")
RATE_HZ = 500e3
OFFSET_HZ = 125e3
CONFIG = """
[source]
kind = "file"
path = "{path}"
[[channel]]
frequency_hz = 868_125_000
waveform = ["psk-css", "lora"]
sf = 8
[decode]
[web]
listen = "127.0.0.1:{port}"
"""
# The middle of the box of a colour on the waterfall, in pixels of the canvas, or null.
FIND_BOX = """([red, green, blue]) => {
  const canvas = document.querySelector("canvas"), { width, height } = canvas;
  const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
  let [x, y, count] = [0, 0, 0];
  for (let at = 0; at < width * height; at++) {
    if (Math.hypot(data[4 * at] - red, data[4 * at + 1] - green, data[4 * at + 2] - blue) < 30) {
      [x, y, count] = [x + at % width, y + Math.floor(at / width), count + 1];
    }
  }
  return count > 10 ? { x: x / count, y: y / count, width } : null;
}"""
# The text of each tile or heading that runs past its box.
OVERFLOWING = """[...document.querySelectorAll("#tiles div, .card > header")]
  .filter((box) => box.scrollWidth > box.clientWidth).map((box) => box.textContent)"""
GREEN, RED = [0x52, 0xE5, 0x8F], [0xFF, 0x74, 0x68]
GUTTER = 36

expect.set_options(timeout=WAIT_S * 1000)


@contextmanager
def opened(browser, url, screen):
    """Fails on a script's error, a breach of the policy, or a request to anywhere else."""
    problems = []

    def note_error(line):
        if line.type == "error" and "Failed to load" not in line.text:  # as it does while rxd is down
            problems.append(line.text)

    with browser.new_context(reduced_motion="reduce", color_scheme="dark", **screen) as context:
        page = context.new_page()
        page.on("pageerror", problems.append)
        page.on("console", note_error)
        page.on("request", lambda request: request.url.startswith(url) or problems.append(request.url))
        page.goto(url)
        yield page
    assert problems == []


@pytest.fixture
def recording(tmp_path):
    sender, port, body = node_info(0xBAD, HOSTILE)
    frames = (
        lora_frame(meshtastic_packet(sender, 1, port, body), 8, sync_word=0x2B),
        psk_css_frame(b"<b>bold</b> and plain", 8),
        cut_short(psk_css_frame(bytes(range(120)), 8)),
    )
    starts_s = (0.05, 0.5, 0.9)
    sent = (Sent(frame, OFFSET_HZ, start_s=start_s) for frame, start_s in zip(frames, starts_s, strict=True))
    path = tmp_path / "air.sigmf-meta"
    with RecordingWriter(path, RATE_HZ, 868e6, format="cf32_le") as writer:
        writer.write(on_air(RATE_HZ, *sent, least_s=1.3))
    return path


def check_the_page(page, screen):
    lines = page.locator("#list button")
    expect(lines).to_have_count(3)
    expect(page.locator("#state")).to_have_text("Ended")
    expect(page.locator("#tiles")).to_contain_text("2 of 3")
    expect(page.locator("#channels td").nth(3)).to_have_text("2")
    expect(page.locator("#outputs tbody tr")).to_contain_text(["zeromq", "web"])

    # Text from the air stays text in the list, the nodes and the burst.
    expect(lines.nth(2)).to_contain_text(SHOWN)
    expect(page.locator("#nodes td").first).to_have_text(SHOWN)
    lines.nth(2).click()
    expect(page.locator("#detail .burst")).to_contain_text(SHOWN)
    assert page.locator("main img, main b").count() == 0
    assert page.evaluate("window.hacked") is None
    page.click("#close")

    page.fill("#filter", "BOLD psk")
    expect(lines).to_have_count(1)
    lines.click()
    charts = ["Constellation", "Gain, dB", "Timing, chips", "Frequency change, Hz", "Phase, rad"]
    expect(page.locator("#detail figcaption")).to_have_text(charts)
    assert page.locator("#detail svg text").first.bounding_box()["height"] >= 11
    page.click("#close")
    page.fill("#filter", "")
    page.select_option("#kind", "failed")
    expect(lines).to_have_count(1)
    page.select_option("#kind", "all")

    # The boxes lie on the channel, the newest on top, and lead to their bursts.
    good, bad = (page.evaluate(FIND_BOX, colour) for colour in (GREEN, RED))
    assert (good["x"] - GUTTER) / (good["width"] - GUTTER) == pytest.approx(
        0.5 + OFFSET_HZ / RATE_HZ, abs=0.02
    )
    assert bad["y"] < good["y"]
    page.locator("canvas").click(position={"x": bad["x"], "y": bad["y"]})
    expect(page.locator("#detail .verdict.bad")).to_contain_text("What to try")
    page.keyboard.press("Escape")
    assert page.evaluate("document.documentElement.scrollWidth") == screen["viewport"]["width"]


def test_the_page_at_both_widths_and_across_a_restart(tmp_path, recording):
    port = free_port()
    config, url = CONFIG.format(path=recording, port=port), f"http://127.0.0.1:{port}/"
    with chromium() as browser, Daemon(tmp_path, config) as first:
        first.wait_state("ended")
        with opened(browser, url, PHONE) as page:
            check_the_page(page, PHONE)
        with opened(browser, url, LAPTOP) as page:
            check_the_page(page, LAPTOP)
            for width in (320, 1000, LAPTOP["viewport"]["width"]):
                page.set_viewport_size({"width": width, "height": 800})
                assert page.evaluate(OVERFLOWING) == []
            assert first.stop() == 0
            expect(page.locator("#state")).to_have_text("Offline")
            with Daemon(tmp_path, config.replace("sf = 8", "sf = 8\nlora.sync_word = 0x12")) as second:
                second.wait_state("ended")
                expect(page.locator("#list .badge.unread")).to_have_text("Other sync word")
                expect(page.locator("#list button")).to_have_count(3)
                expect(page.locator("#nodes")).to_be_hidden()


def test_the_token_form_the_pause_and_the_hints(serve):
    site = serve('token = "0123456789abcdef"')
    status = status_fields(SourceState.STREAMING, make_config("").channels(), None, Counter())
    status |= {"uptime_s": 1, "warnings": ["clipping"], "samples_received": 1000, "samples_clipped": 50}
    status["hints"] = [{"kind": "clipping", "message": "the input is clipping", "advice": "lower the gain"}]
    with chromium() as browser, opened(browser, site.url, PHONE) as page:
        page.fill("#token", "0123456789abcdef")
        page.keyboard.press("Enter")
        site.hear(b"before")
        expect(page.locator("#list button")).to_have_count(1)
        assert page.url == site.url

        page.click("#pause")
        site.hear(b"during")
        site.on_loop(site.outputs.status, status)
        expect(page.locator("#hints")).to_have_text("The input is clippingWhat to try: lower the gain.")
        expect(page.locator("#tiles .bad")).to_have_text("Clipping5 %")
        expect(page.locator("#list button")).to_have_count(1)
        page.click("#pause")
        expect(page.locator("#list bdi")).to_have_text(["during", "before"])


def test_the_demo_serves_the_page_until_it_is_stopped():
    command = [*RXD, "demo", "--json", "--web", "127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as demo:
        try:
            url = next(word for line in demo.stderr for word in line.split() if word.startswith("http://"))
            packet = strict_json(demo.stdout.readline())
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                f"{url}api/packets"
            ) as answer:
                assert strict_json(answer.read())[0] == packet
            demo.send_signal(signal.SIGINT)
            assert demo.wait(STOP_LIMIT_S) == 0
        finally:
            demo.kill()
