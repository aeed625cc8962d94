# From the root of a clone: docker build --file deploy/Dockerfile --tag scenarist:0.1.0 .
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY scenarist scenarist
COPY master master
COPY workers workers
COPY problems problems
COPY examples examples
RUN pip wheel --no-cache-dir --no-deps --wheel-dir /wheels .

FROM python:3.11-slim-bookworm
# KubeRay's health probes may call wget.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 scenarist
RUN --mount=from=build,source=/wheels,target=/wheels pip install --no-cache-dir /wheels/scenarist-*.whl
ENV RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
USER 1000
WORKDIR /home/scenarist
ENTRYPOINT ["scenarist"]
CMD ["--help"]
