# See docs/deploy.md. Debian keeps only the newest build of a package, so versions are not pinned (DL3008).

FROM debian:bookworm-slim AS build
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3-venv \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /src
COPY . .
# Compiled kernels are keyed by their sources' times, of which an image keeps only whole seconds.
RUN python3 -m venv /opt/rxd \
    && /opt/rxd/bin/pip install --no-cache-dir ".[pluto,mqtt]" \
    && find /opt/rxd/lib/python3.11/site-packages/rxd -name '*.py' -exec touch -d "@$(date +%s)" {} + \
    && /opt/rxd/bin/python -m compileall -q -f /opt/rxd/lib/python3.11/site-packages/rxd

FROM debian:bookworm-slim
ARG SOAPY_MODULES="soapysdr0.8-module-rtlsdr soapysdr0.8-module-airspy soapysdr0.8-module-hackrf"
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates libiio0 libsoapysdr0.8 python3 ${SOAPY_MODULES} \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --groups plugdev --home-dir /var/lib/rxd --no-log-init rxd \
    && install -d -o rxd -g rxd /var/lib/rxd /var/cache/rxd
COPY --from=build /opt/rxd /opt/rxd
ENV PATH=/opt/rxd/bin:$PATH \
    RXD_CACHE_DIR=/var/cache/rxd \
    RXD_HEALTH_ADDRESS=127.0.0.1:9556
USER 10001
WORKDIR /var/lib/rxd
RUN python -c "import rxd.scheduling; rxd.scheduling.warm_up()"

# ZeroMQ and metrics
EXPOSE 5556 9556
# Needs a [metrics] table in the config. The start period lets another kind of processor compile the receiver.
HEALTHCHECK --interval=30s --timeout=10s --start-period=5m CMD ["python", "-c", "import http.client, os; c = http.client.HTTPConnection(os.environ['RXD_HEALTH_ADDRESS'], timeout=5); c.request('GET', '/health'); r = c.getresponse(); print(r.read().decode()); raise SystemExit(r.status != 200)"]
ENTRYPOINT ["rxd"]
CMD ["run", "--config", "/etc/rxd/rxd.toml"]
