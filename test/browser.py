"""One headless Chromium, driven through the pipe of its DevTools protocol."""

import base64
import json
import os
import select
import shutil
import subprocess
from itertools import count

PROGRAM = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-extensions --remote-debugging-pipe"
)
#: Waits until the report has drawn the view that its address names.
DRAWN = """
  do await new Promise((done) => setTimeout(done, 10));
  while (document.querySelector("main")?.ariaBusy !== "false");
"""
KEY_CODES = {"Tab": 9, "Enter": 13, "Escape": 27}


class Browser:
    """One tab. A script's error, or a breach of the page's security policy, lands in ``errors``."""

    def __init__(self, profile):
        flags = [*FLAGS.split(), f"--user-data-dir={profile}"]
        flags += ["--no-sandbox"] if os.geteuid() == 0 else []
        # Chromium reads its commands from the descriptor 3, and answers on 4.
        self._process = subprocess.Popen(
            ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", PROGRAM, *flags],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            env={**os.environ, "TZ": "UTC"},
        )
        self._numbers, self._unread, self._session, self.errors = count(1), b"", {}, []
        tab = self.send("Target.createTarget", url="about:blank")
        self._session = self.send("Target.attachToTarget", flatten=True, **tab)
        for domain in ("Page", "Runtime", "Log"):
            self.send(f"{domain}.enable")
        self.send("Emulation.setFocusEmulationEnabled", enabled=True)
        self.screen()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.stdin.close()  # upon which Chromium ends
        try:
            self._process.wait(20)
        finally:
            self._process.kill()
            self._process.stdout.close()

    def _receive(self):
        while b"\0" not in self._unread:
            ready = select.select([self._process.stdout], [], [], 120)[0]
            if not (ready and (more := self._process.stdout.read(1 << 20))):
                raise RuntimeError("Chromium does not answer.")
            self._unread += more
        text, self._unread = self._unread.split(b"\0", 1)
        message = json.loads(text)
        if message.get("method") == "Runtime.exceptionThrown":
            self.errors.append(message["params"]["exceptionDetails"])
        elif (entry := message.get("params", {}).get("entry", {})).get("level") == "error":
            self.errors.append(entry)
        return message

    def send(self, method, until=None, **params):
        """Return a command's result, once the event ``until`` has come too."""
        command = {"id": next(self._numbers), "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(command).encode() + b"\0")
        result = None
        while result is None or until:
            message = self._receive()
            if message.get("id") == command["id"]:
                assert "error" not in message, message
                result = message["result"]
            elif message.get("method") == until:
                until = None
        return result

    def run(self, statements):
        """Return what the body of an asynchronous function returns."""
        expression = f"(async () => {{ {statements} }})()"
        options = {"awaitPromise": True, "returnByValue": True, "userGesture": True}
        answer = self.send("Runtime.evaluate", expression=expression, **options)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def act(self, statements=""):
        """Run some statements, and wait for the view that they lead to."""
        self.run(f"{statements}; {DRAWN}")

    def open(self, path, address=""):
        self.send("Page.navigate", until="Page.loadEventFired", url="about:blank")
        self.send("Page.resetNavigationHistory")
        self.send("Page.navigate", until="Page.loadEventFired", url=path.as_uri() + address)
        self.act()

    def reload(self):
        self.send("Page.reload", until="Page.loadEventFired")
        self.act()

    def press(self, key):
        event = {"key": key, "windowsVirtualKeyCode": KEY_CODES[key]}
        text = {"text": "\r"} if key == "Enter" else {}
        self.send("Input.dispatchKeyEvent", type="keyDown", **event, **text)
        self.send("Input.dispatchKeyEvent", type="keyUp", **event)
        self.act()

    def screen(self, width=1366, height=800, theme="light"):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.send("Emulation.setDeviceMetricsOverride", **size)
        scheme = {"name": "prefers-color-scheme", "value": theme}
        self.send("Emulation.setEmulatedMedia", features=[scheme])

    def screenshot(self, path):
        path.write_bytes(base64.b64decode(self.send("Page.captureScreenshot")["data"]))
