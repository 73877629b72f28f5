# From the root of the checkout:
#   docker build -f compose/Dockerfile -t vin .
# With the embedded model (--backend local):
#   docker build -f compose/Dockerfile -t vin --build-arg FEATURES=vin-node/local .
# For a build that others can reproduce, see docs/guides/cvm.md.

ARG BUILD_IMAGE=rust:1.95-bookworm
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
ARG FEATURES=""
ARG SOURCE_DATE_EPOCH
WORKDIR /src
COPY . .
# target/ is not cached: Cargo would reuse C objects that hold an earlier build's date.
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    sh compose/build --features "$FEATURES" \
    && install -D -t /out target/dist/vin-node target/dist/vin target/dist/posw-orchestrator \
    && rm -r target

FROM ${BASE_IMAGE}
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/ /usr/local/bin/
# Not useradd, which writes the day's date into /etc/shadow.
# A new named volume takes its owner from the folder that it covers.
RUN echo 'vin:*:10001:10001::/data:/usr/sbin/nologin' >> /etc/passwd \
    && echo 'vin:*:10001:' >> /etc/group \
    && install -d -o 10001 -g 10001 -m 700 /data /cache
USER 10001:10001
ENV VIN_LISTEN=0.0.0.0:3402 VIN_DATA_DIR=/data VIN_CACHE_DIR=/cache POSW_DATA_DIR=/data
VOLUME /data
EXPOSE 3402
# The first start with the embedded model downloads it.
HEALTHCHECK --interval=15s --timeout=10s --start-period=10m CMD ["vin-node", "health"]
ENTRYPOINT ["vin-node"]
