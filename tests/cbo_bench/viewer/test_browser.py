"""`cbo view` as a user meets it: the real command, and a mouse in headless Chromium. Run by `make test-viewer`."""

import contextlib
import io
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

pytestmark = pytest.mark.browser

SCREENSHOTS = Path(__file__).parents[3] / "runs" / "viewer"
SIZE = {"width": 900, "height": 480}
SCENE_WIDTH = 570  # left of the panel
FEW_ROLLOUTS = ("--setting", "population=32", "--setting", "iterations=2")
PATIENCE = 60  # seconds


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        software_gl = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]
        yield playwright.chromium.launch(executable_path=os.environ["CHROMIUM"], args=software_gl)


@contextlib.contextmanager
def command(*arguments):
    """Gives the page's address. At the end, Ctrl-C must stop the command without a word."""
    process = subprocess.Popen(
        [sys.executable, "-m", "cbo_bench", "view", *arguments, "--port", "0"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"MUJOCO_GL": "disable"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        address = re.search(r"http://127\.0\.0\.1:\d+", process.stdout.readline())
        assert address, process.stderr.read()
        yield address[0]
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate(timeout=PATIENCE)
        assert (process.returncode, output) == (0, "")
        assert "Traceback" not in errors
    finally:
        process.kill()


@contextlib.contextmanager
def tab(browser, address):
    """A page that may ask nobody but the server for anything."""
    page, foreign, errors = browser.new_page(viewport=SIZE), [], []

    def refuse(route):
        foreign.append(route.request.url)
        route.abort()

    page.set_default_timeout(1000 * PATIENCE)
    page.route(lambda url: not url.startswith((address, "blob:", "data:")), refuse)
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(address)
    page.add_style_tag(content=".mantine-Notifications-root { display: none }")  # about the software GL
    try:
        yield page
    except AssertionError:
        page.screenshot(path=SCREENSHOTS / "failure.png")
        raise
    finally:
        page.close()
    assert (foreign, errors) == ([], [])


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.2)
    return value


def channels(page):
    """The red, green and blue of the scene, each `(rows, columns)`."""
    pixels = np.array(Image.open(io.BytesIO(page.screenshot())).convert("RGB"), int)
    return pixels[:, :SCENE_WIDTH].transpose(2, 0, 1)


def robot(page):
    """The middle `(x, y)` of the magenta ball, once it is drawn."""

    def middle():
        red, green, blue = channels(page)
        rows, columns = np.nonzero((red > green + 60) & (blue > green + 60) & (abs(red - blue) < 40))
        return len(rows) > 100 and (float(np.median(columns)), float(np.median(rows)))

    return until(middle)


def goals_x_arrow(page):
    """A point on the longest level line in the red of the goal's handle."""
    red, green, blue = channels(page)
    is_red = (red > 220) & (green < 90) & (blue > 70) & (blue < 140)
    row = int(is_red.sum(axis=1).argmax())
    return float(np.percentile(np.flatnonzero(is_red[row]), 90)), row


def drag(page, start, by):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(start[0] + by[0], start[1] + by[1], steps=4)


def press(page, name):
    page.get_by_role("button", name=name).click()


def test_the_robot_appears_and_follows_a_moved_goal(browser, puck):
    with command(puck, "--backend", "mujoco", "--interval", "0.1", *FEW_ROLLOUTS) as address:
        with tab(browser, address) as page:
            page.get_by_text("Planning takes").wait_for()
            assert page.get_by_text("<b>distance</b>").count() == 2  # the legend and the slider, as text
            press(page, "Pause")
            press(page, "Reset")
            page.get_by_text("Time 0.0 s").wait_for()
            start = robot(page)
            x_arrow = goals_x_arrow(page)
            press(page, "Play")
            until(lambda: robot(page)[0] > start[0] + 200)  # the goal is about 250 pixels to the right

            press(page, "Pause")
            drag(page, x_arrow, (-150, 0))
            page.mouse.up()
            press(page, "Play")
            until(lambda: robot(page)[0] < start[0] + 130)
            page.screenshot(path=SCREENSHOTS / "moved-goal.png")
            press(page, "Pause")
        with tab(browser, address) as page:  # a new tab finds it as the closed one left it
            page.get_by_role("button", name="Play").wait_for()
            assert start[0] + 50 < robot(page)[0] < start[0] + 150

            press(page, "Reset")
            page.get_by_text("Time 0.0 s").wait_for()
            until(lambda: abs(robot(page)[0] - start[0]) < 5)
            drag(page, start, (0, 200))
            press_by_keyboard(page, "Play")
            until(lambda: robot(page)[1] > start[1] + 35)  # the controller holds against it
            page.screenshot(path=SCREENSHOTS / "pulled.png")


def press_by_keyboard(page, name):
    page.get_by_role("button", name=name).press("Enter")


def test_the_slider_moves_through_a_stored_plan(browser, puck):
    Path("plan.csv").write_text("u0,u1\n" + "4,0\n" * 4)
    with command("plan.csv", "--task", puck) as address, tab(browser, address) as page:
        slider = page.get_by_role("slider")
        # While the loop rests at the end, this key moves nothing, and so does not pause it.
        until(lambda: slider.press("End") or page.get_by_role("button", name="Play").is_visible())
        slider.press("End")
        until(lambda: robot(page)[0] > 0.6 * SCENE_WIDTH)
        until(lambda: slider.get_attribute("aria-valuenow") == "0.8")
        page.screenshot(path=SCREENSHOTS / "stored-plan.png")
        slider.press("Home")
        until(lambda: robot(page)[0] < 0.4 * SCENE_WIDTH)


def plotted_width(page):
    """How much of the plot's width its curves take."""
    plot = page.locator(".u-over")  # a new element after each draw
    plot.evaluate("element => element.scrollIntoView()")
    if not (box := plot.bounding_box()):
        return np.nan
    pixels = np.array(Image.open(io.BytesIO(page.screenshot(clip=box))).convert("RGB"), int)
    columns = np.flatnonzero((np.ptp(pixels, axis=2) > 60).any(axis=0))
    return (columns.max() + 1) / pixels.shape[1] if len(columns) else 0.0


def test_the_stored_plot_follows_the_slider(browser, puck):
    Path("plan.csv").write_text("u0,u1\n" + "4,0\n" * 4)
    with command("plan.csv", "--task", puck) as address, tab(browser, address) as page:
        slider = page.get_by_role("slider")
        until(lambda: slider.press("End") or page.get_by_role("button", name="Play").is_visible())
        until(lambda: slider.press("End") or plotted_width(page) > 0.9)
        until(lambda: slider.press("Home") or plotted_width(page) < 0.1)
        assert "puck" in page.title()


def test_the_live_plot_ends_at_the_present_after_a_reload(browser, puck):
    with command(puck, "--backend", "mujoco", "--interval", "0.1", *FEW_ROLLOUTS) as address:
        with tab(browser, address) as page:
            page.get_by_text(re.compile(r"Time ([2-9]|\d\d)")).wait_for()
            press(page, "Pause")
            page.get_by_role("button", name="Play").wait_for()
            until(lambda: plotted_width(page) > 0.9)
        with tab(browser, address) as page:
            until(lambda: plotted_width(page) > 0.9)


def test_a_tied_study_names_no_winner(browser, cbo, toy, no_figures):
    optimizers = ("--optimizer", "cem", "--optimizer", "mppi")  # whose first batches are the same
    cbo(
        "compare",
        "--task",
        toy,
        *optimizers,
        "--seeds",
        "0-1",
        "--max-evals",
        33,
        "--population",
        32,
        "--out",
        "tie",
    )
    page = browser.new_page(viewport={"width": 390, "height": 700})
    page.goto(Path("tie/report.html").absolute().as_uri())
    page.screenshot(path=SCREENSHOTS / "tie.png")
    assert "there is no winner" in page.inner_text("body")
    assert " wins" not in page.inner_text("body")
