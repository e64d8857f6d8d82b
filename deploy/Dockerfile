# From the root of the repository: docker build -f deploy/Dockerfile -t streamd .

# The full image has a compiler, for platforms on which a dependency has no wheel.
FROM python:3.11-bookworm AS build
ARG EXTRAS=sparkplug,xlsx
WORKDIR /source
COPY pyproject.toml README.md ./
COPY streamd streamd
RUN python -m venv /opt/streamd && /opt/streamd/bin/pip install --no-cache-dir ".[${EXTRAS}]"

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin streamd \
    && install -d -o streamd -g streamd -m 0700 /var/lib/streamd
COPY --from=build /opt/streamd /opt/streamd
ENV PATH=/opt/streamd/bin:$PATH \
    STATE_DIRECTORY=/var/lib/streamd \
    NUMBA_CACHE_DIR=/var/lib/streamd/cache
USER 10001:10001
VOLUME /var/lib/streamd
EXPOSE 9480
HEALTHCHECK --interval=30s --timeout=10s --start-period=2m \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 9480); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["streamd"]
CMD ["run", "/etc/streamd/config.yaml"]
