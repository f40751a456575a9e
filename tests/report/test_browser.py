import os
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from ebdask.report.panels import FOLD_COLOURS
from tests.report.pages import Page

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--enable-logging=stderr",
    "--window-size=1000,4400",
]


@pytest.mark.slow
def test_chromium_draws_the_report(written, tmp_path):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("Chromium is not on PATH.")
    result, folder = written
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    command = [
        chromium,
        *FLAGS,
        *["--no-sandbox"] * is_root,
        f"--user-data-dir={tmp_path / 'user'}",
    ]
    command += [f"--screenshot={tmp_path / 'page.png'}", "--dump-dom"]
    browser = subprocess.run(
        [*command, (folder / "report.html").as_uri()],
        capture_output=True,
        encoding="utf-8",
        check=True,
        timeout=120,
    )

    page = Page(browser.stdout)
    assert result.summary["verdict"] in page.sections["trust"]
    assert page.tags.count("figure") == 4
    # A malformed drawing or a refused request would be logged to the console.
    assert ":CONSOLE" not in browser.stderr
    pixels = imread(tmp_path / "page.png")[..., :3]
    for colour in FOLD_COLOURS[:5]:
        assert np.all(np.abs(pixels - to_rgb(colour)) < 0.05, axis=-1).sum() > 200
