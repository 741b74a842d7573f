"""systemd's notification protocol, as in sd_notify(3). Outside systemd, all of it does nothing."""

import os
import socket
from contextlib import suppress


def notify(**fields: object) -> None:
    """Send, for example, `READY=1`. Never blocks, and never fails."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    # A line break in a value, such as a driver's error, would start a new field.
    message = "\n".join(f"{name}={' '.join(str(value).split())}" for name, value in fields.items())
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.setblocking(False)
        sender.sendto(message.encode(errors="replace"), "\0" + address[1:] if address[0] == "@" else address)


def watchdog_s() -> float | None:
    """How long systemd waits for `WATCHDOG=1` from this process, or None if it does not."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    return int(microseconds) / 1e6 or None if ours and microseconds.isdecimal() else None
