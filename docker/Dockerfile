# From the top of the checkout: docker build -f docker/Dockerfile -t holdfast .

# Debian 12, or another image with apt and a Rust that is recent enough.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS build
ARG DPDK=0
WORKDIR /src
# The compilers first, so that their layer outlasts a change of the source.
COPY Cargo.toml ./
COPY scripts/install-packages.sh scripts/
RUN scripts/install-packages.sh deb
COPY . .
RUN make deb DPDK=${DPDK}

FROM ${BASE} AS installed
COPY --from=build /src/target/debian/*.deb /tmp/
RUN apt-get -qq update \
    && DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends /tmp/*.deb \
    && rm -rf /tmp/*.deb /var/lib/apt/lists/*

# Every container of compose.yaml.
FROM installed AS lab
RUN apt-get -qq update \
    && DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends frr prometheus iputils-ping \
    && rm -rf /var/lib/apt/lists/*

FROM installed AS holdfast
HEALTHCHECK CMD ["holdfast", "status"]
CMD ["holdfastd", "--config", "/etc/holdfast/holdfastd.toml"]
