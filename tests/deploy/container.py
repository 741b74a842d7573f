"""A Debian root, booted with systemd-nspawn. It has only loopback, and forgets all changes when it ends."""

import subprocess
import time
from pathlib import Path

PATIENCE_S = 600  # enough to compile the kernels on a loaded machine
PATH = "/opt/rxd/bin:/usr/sbin:/usr/bin:/sbin:/bin"


def wait_for(condition, what, timeout_s=PATIENCE_S):
    """The first true value of `condition()`. Each try starts processes, so they are half a second apart."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.5)
    return value


class Container:
    def __init__(self, root):
        self._root = root

    def __enter__(self):
        options = ["--boot", "--ephemeral", "--private-network", "--register=no", "--keep-unit", "--quiet"]
        self._nspawn = subprocess.Popen(
            ["systemd-nspawn", *options, "--link-journal=no", "--console=passive", "--directory", self._root],
            stdout=subprocess.DEVNULL,
        )
        try:
            wait_for(self._has_booted, "the boot")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._nspawn.terminate()
        self._nspawn.wait(PATIENCE_S)

    def _has_booted(self):
        assert self._nspawn.poll() is None, "systemd-nspawn failed"
        pid = self._nspawn.pid
        try:
            (self._init,) = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
            if Path(f"/proc/{self._init}/comm").read_text() != "systemd\n":
                return False
        except (OSError, ValueError):
            return False
        return self.run("systemctl is-system-running || true") in ("running", "degraded")

    def run(self, script, text=""):
        """The output of a shell script, which gets `text` as its input and must succeed."""
        command = ["nsenter", "--all", "--root", "--wd", "--target", self._init, "bash", "-ec", script]
        result = subprocess.run(
            command, input=text, env={"PATH": PATH}, capture_output=True, text=True, timeout=PATIENCE_S
        )
        assert result.returncode == 0, f"{script}\n{result.stdout}{result.stderr}"
        return result.stdout.strip()
