# From the root of the checkout:
#   docker build -f compose/Dockerfile -t vin .
# With the embedded model (--backend local):
#   docker build -f compose/Dockerfile -t vin --build-arg FEATURES=vin-node/local .

FROM rust:1.95-bookworm AS build
ARG FEATURES=""
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target,sharing=locked \
    cargo build --release --locked --no-default-features --features "$FEATURES" \
        -p vin-node -p vin-client -p posw-orchestrator \
    && install -D -t /out target/release/vin-node target/release/vin target/release/posw-orchestrator

FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/ /usr/local/bin/
# A new named volume takes its owner from the folder that it covers.
RUN useradd --uid 10001 --no-create-home --home-dir /data vin && install -d -o vin -g vin -m 700 /data /cache
USER 10001:10001
ENV VIN_LISTEN=0.0.0.0:3402 VIN_DATA_DIR=/data VIN_CACHE_DIR=/cache POSW_DATA_DIR=/data
VOLUME /data
EXPOSE 3402
# The first start with the embedded model downloads it.
HEALTHCHECK --interval=15s --timeout=10s --start-period=10m CMD ["vin-node", "health"]
ENTRYPOINT ["vin-node"]
