# Both bases are Debian 12. The first also has Rust 1.95 and a C compiler.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/source/target \
    cargo install --locked --path . --root /install

FROM ${RUNTIME_IMAGE}
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --uid 10001 unskew \
    && install -d -o unskew /data
COPY --from=build /install/bin/unskew /usr/local/bin/
USER 10001
# Beyond loopback the service starts only with UNSKEW_TOKEN set.
ENV UNSKEW_DATA_DIR=/data UNSKEW_LISTEN=0.0.0.0:8080
VOLUME /data
EXPOSE 8080
HEALTHCHECK CMD ["curl", "--fail", "--silent", "--output", "/dev/null", "http://127.0.0.1:8080/healthz"]
ENTRYPOINT ["unskew"]
CMD ["serve"]
