"""Prometheus metrics at /metrics and a health check at /health, served from the event loop."""

import asyncio
import json
import os
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import asynccontextmanager, suppress
from http import HTTPStatus
from typing import Any

import structlog
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from rxd.config.fields import Address
from rxd.errors import InputError
from rxd.service.supervisor import SourceState

log = structlog.get_logger()

MAX_CONNECTIONS = 32
_MAX_REQUEST_BYTES = 16_384
_REQUEST_TIMEOUT_S = 5.0

_COUNTERS = {
    "samples_received": "Samples that the source delivered",
    "samples_dropped": "Samples lost by the source, or shed for want of CPU",
    "samples_clipped": "Samples at full scale",
    "overflows": "Times that the source lost samples while streaming",
    "overruns": "Times that samples were shed for want of CPU",
    "reconnects": "Times that the source came back after failing",
    "stalls": "Times that the source was reopened because it had gone silent",
    "detections_dropped": "Possible preambles that the receiver had no room to follow",
}
_GAUGES = {
    "load": ("load", "Time spent decoding over the length of the signal decoded"),
    "backlog_s": ("backlog_seconds", "Signal that waits for the receiver"),
    "blanked_share": ("blanked_ratio", "The share of the last second's samples that were zeroed as impulses"),
    "sample_rate_hz": ("sample_rate_hertz", "The sample rate, as read back from the source"),
}


def _labelled(family: GaugeMetricFamily | CounterMetricFamily, values: Mapping[str, float]) -> Metric:
    for label, value in values.items():
        family.add_metric([label], value)
    return family


class _StatusCollector(Collector):
    """The `status` message, under Prometheus's names."""

    def __init__(self, status: Callable[[], Mapping[str, Any]]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status()
        for field, meaning in _COUNTERS.items():
            yield CounterMetricFamily(f"rxd_{field}", meaning, status[field])
        for field, (name, meaning) in _GAUGES.items():
            if status[field] is not None:
                yield GaugeMetricFamily(f"rxd_{name}", meaning, status[field])
        yield CounterMetricFamily("rxd_blanked_seconds", "Signal zeroed as impulses", status["blanked_s"])
        yield CounterMetricFamily("rxd_hurried_seconds", "Signal decoded in a hurry", status["hurried_s"])
        if link := status["link"]:
            yield GaugeMetricFamily(
                "rxd_link_lag_seconds", "How long samples waited on the network", link["lag_s"]
            )
        yield CounterMetricFamily("rxd_packets", "Packets decoded", status["outcomes"]["decoded"])
        yield _labelled(CounterMetricFamily("rxd_bursts", "Bursts", labels=["outcome"]), status["outcomes"])
        yield _labelled(
            GaugeMetricFamily("rxd_source_state", "1 for the state that the source is in", labels=["state"]),
            {state.value: state == status["source_state"] for state in SourceState},
        )
        noise = GaugeMetricFamily(
            "rxd_noise_floor_dbfs", "Noise in the channel's bandwidth", labels=["channel", "frequency_hz"]
        )
        for index, channel in enumerate(status["channels"]):
            if channel["noise_floor_dbfs"] is not None:
                noise.add_metric([str(index), f"{channel['frequency_hz']:.0f}"], channel["noise_floor_dbfs"])
        yield noise
        for count in ("sent", "dropped"):
            yield _labelled(
                CounterMetricFamily(f"rxd_output_{count}", f"Messages {count}", labels=["output"]),
                {name: counters[count] for name, counters in status["outputs"].items()},
            )
        yield _labelled(
            GaugeMetricFamily("rxd_output_failed", "1 while an output cannot deliver", labels=["output"]),
            {name: "error" in counters for name, counters in status["outputs"].items()},
        )
        for count, value in status.get("captures", {}).items():
            yield CounterMetricFamily(f"rxd_captures_{count}", f"Burst captures {count}", value)


class _Endpoint:
    """As much HTTP as a scraper needs. prometheus-client's own server starts a thread for each client."""

    def __init__(self, status: Callable[[], Mapping[str, Any]], problem: Callable[[], str | None]) -> None:
        self._registry = CollectorRegistry()
        self._registry.register(_StatusCollector(status))
        ProcessCollector(registry=self._registry)
        self._problem = problem
        self.clients: list[asyncio.StreamWriter] = []

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.clients.append(writer)
        if len(self.clients) > MAX_CONNECTIONS:  # the oldest goes, so idle clients cannot lock out a scraper
            self.clients.pop(0).transport.abort()
        try:
            with suppress(OSError, ValueError):  # a timeout, a client that left, or an endless line
                async with asyncio.timeout(_REQUEST_TIMEOUT_S):
                    request, accept = await reader.readline(), ""
                    while (line := await reader.readline()).strip():
                        name, _, value = line.decode("latin-1").partition(":")
                        accept = value.strip() if name.lower() == "accept" else accept
                    writer.write(self._respond(request.decode("latin-1"), accept))
                    writer.close()
                    await writer.wait_closed()
        finally:
            writer.transport.abort()
            with suppress(ValueError):
                self.clients.remove(writer)

    def _respond(self, request: str, accept: str) -> bytes:
        method, target, *_ = [*request.split(), "", ""]
        path = target.partition("?")[0].rstrip("/")
        code, kind, body = HTTPStatus.NOT_FOUND, "text/plain", b"rxd serves /metrics and /health\n"
        if method not in ("GET", "HEAD"):
            code = HTTPStatus.METHOD_NOT_ALLOWED
        elif path == "/metrics":
            encode, kind = choose_encoder(accept)
            code, body = HTTPStatus.OK, encode(self._registry)
        elif path in ("/health", "/healthz"):
            problem = self._problem()
            code, kind = HTTPStatus.SERVICE_UNAVAILABLE if problem else HTTPStatus.OK, "application/json"
            body = json.dumps({"healthy": problem is None, "problem": problem}).encode() + b"\n"
        head = (
            f"HTTP/1.1 {code.value} {code.phrase}\r\nContent-Type: {kind}\r\n"
            f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
        )
        return head.encode() + (b"" if method == "HEAD" else body)


@asynccontextmanager
async def serve_metrics(
    listen: Address, status: Callable[[], Mapping[str, Any]], problem: Callable[[], str | None]
) -> AsyncIterator[None]:
    endpoint = _Endpoint(status, problem)
    try:
        server = await asyncio.start_server(
            endpoint.serve, listen.host, listen.port, limit=_MAX_REQUEST_BYTES
        )
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else error
        raise InputError(f"metrics.listen: cannot listen on {listen}: {cause}") from None
    log.info("serving metrics", url=f"http://{Address(*server.sockets[0].getsockname()[:2])}/metrics")
    try:
        yield
    finally:
        server.close()
        for client in endpoint.clients:
            client.transport.abort()
        await asyncio.sleep(0.01)  # lets their handlers end
