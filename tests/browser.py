"""Facts about the layout of pages, as Chromium finds them on a phone and on A4."""

import html
import json
import os
import re
import subprocess
from pathlib import Path

PHONE, TABLET, A4 = 390, 910, 669  # pixels; the last is the width between a sheet's margins
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--hide-scrollbars",
]

# A report may run no script, so it is measured from a page that frames it.
MEASURE = """
function facts(frame) {
  const page = frame.contentDocument, all = selector => [...page.querySelectorAll(selector)];
  const texts = some => some.map(one => one.textContent.trim().slice(0, 60));
  const size = text => parseFloat(getComputedStyle(text).fontSize) * Math.hypot(text.getCTM().a, text.getCTM().b);
  return {
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    scrolling: texts(all(".scroll, pre").filter(one => one.scrollWidth > one.clientWidth + 1)),
    hidden: texts(all("tbody tr, .elements span").filter(one => !one.getClientRects().length)),
    smallest: Math.min(...all("svg text").map(size)),
  };
}
onload = () => document.body.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(facts));
"""


def _as_printed(page):
    return page.replace("@media screen", "@media speech").replace("@media print", "@media all")


def layouts(page):
    """By medium: the pixels of `overflow`, what is `scrolling` or `hidden`, and the `smallest` text of a figure."""
    media = {"phone": (PHONE, page), "tablet": (TABLET, page), "print": (A4, _as_printed(page))}
    frames = "".join(f'<iframe width="{w}" srcdoc="{html.escape(text)}"></iframe>' for w, text in media.values())
    framed = Path("framed.html").resolve()
    framed.write_text(f'<meta charset="utf-8"><script>{MEASURE}</script>{frames}', encoding="utf-8")
    as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
    command = ["chromium", *FLAGS, *as_root, f"--user-data-dir={framed.parent / 'profile'}", "--dump-dom"]
    # It makes a socket under TMPDIR, whose path must be shorter than a test's folder is.
    env = {name: value for name, value in os.environ.items() if name != "TMPDIR"}
    done = subprocess.run([*command, framed.as_uri()], capture_output=True, text=True, timeout=120, env=env)
    found = re.search(r"<body>(\[.*\])</body>", done.stdout, re.S)
    assert found, done.stderr
    return dict(zip(media, json.loads(html.unescape(found[1]))))
