# Build from the project's root: docker build -f deploy/Dockerfile -t stopwise .
FROM python:3.12-slim AS build
COPY pyproject.toml README.md /source/
COPY runtime /source/runtime
COPY offline_design /source/offline_design
RUN python -m venv /opt/stopwise && /opt/stopwise/bin/pip install --no-cache-dir /source

FROM python:3.12-slim
COPY --from=build /opt/stopwise /opt/stopwise
RUN useradd --system --uid 10001 --no-create-home stopwise && install -d -o stopwise -m 700 /var/lib/stopwise
# Compiled code is cached beside the state, so the root file system can be read-only.
ENV PATH=/opt/stopwise/bin:$PATH NUMBA_CACHE_DIR=/var/lib/stopwise/compiled MPLCONFIGDIR=/tmp
USER 10001
VOLUME /var/lib/stopwise
EXPOSE 5555 5556 9108
HEALTHCHECK --start-period=60s CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:9108/readyz')"]
ENTRYPOINT ["stopwise"]
CMD ["serve", "--config", "/etc/stopwise/stopwise.toml"]
