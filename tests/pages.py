"""Playwright helpers shared by the tests of the game page and the reports."""

PHONE = {"width": 360, "height": 700}
DESKTOP = {"width": 1280, "height": 720}

CHROMIUM_PROGRAMS = ("chromium-headless-shell", "chromium", "chromium-browser")
"""In order of preference. The headless shell has the same engine, and no browser windows to create."""
_DISABLED_FEATURES = (
    # Chromium preloads these for every window, which triples the CPU time of a new context.
    *("WebUIOmniboxPopup", "WebUIOmniboxAimPopup", "WebUIOmniboxFullPopup", "SpareRendererForSitePerProcess"),
    # Only the last --disable-features counts, so these repeat Playwright's, for automation and against network access.
    *("AvoidUnnecessaryBeforeUnloadCheckSync", "DestroyProfileOnBrowserClose", "PaintHolding", "HttpsUpgrades"),
    *("HttpsFirstBalancedModeAutoEnable", "LensOverlay", "MediaRouter", "OptimizationHints", "AimEnabled"),
    *("NetworkTimeServiceQuerying", "PreconnectToSearch"),
)
CHROMIUM_FLAGS = [
    "--disable-quic",
    "--disable-gpu",
    f"--disable-features={','.join(_DISABLED_FEATURES)}",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
]

_FIND_BROKEN_WORDS_SCRIPT = """() => {
  const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT), broken = [];
  const edge = document.documentElement.clientWidth;
  while (walker.nextNode()) {
    for (const word of walker.currentNode.data.matchAll(/[A-Za-z]{2,}/g)) {
      const range = document.createRange();
      range.setStart(walker.currentNode, word.index);
      range.setEnd(walker.currentNode, word.index + word[0].length);
      const boxes = [...range.getClientRects()];
      if (boxes.length > 1 || boxes.some((box) => box.right > edge)) broken.push(word[0]);
    }
  }
  return broken;
}"""


def open_page(context, url):
    """Open `url` in a new page, whose `errors` lists exceptions, console errors, dialogs and cross-origin requests."""
    page = context.new_page()
    page.on("pageerror", lambda error: page.errors.append(error))
    page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
    page.on("dialog", lambda dialog: page.errors.append(dialog.message))
    page.on("request", lambda request: request.url.startswith(page.origin) or page.errors.append(request.url))
    return _load_url(page, url)


def reuse_page(tab, url):
    """Load `url` in the shared page `tab` and reset its `errors`, which is faster than opening a new page."""
    tab.set_viewport_size(DESKTOP)
    return _load_url(tab, url)


def _load_url(page, url):
    page.errors = []
    page.origin = url[:16]
    page.goto(url)
    return page


def discard_network_errors(page):
    """Drop Chromium's console errors about failed requests, in a test that makes requests fail on purpose."""
    page.errors[:] = [entry for entry in page.errors if not str(entry).startswith("Failed to load resource")]


def find_broken_words(page):
    """Return the words that wrap across lines or overflow the viewport."""
    return page.evaluate(_FIND_BROKEN_WORDS_SCRIPT)
