# The two images must be of one Debian release, as the binary links to its C library.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=gcr.io/distroless/cc-debian12:nonroot

FROM ${RUNTIME_IMAGE} AS runtime

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock build.rs ./
COPY proto proto
COPY src src
# Not built, but Cargo refuses a manifest whose targets are missing.
COPY benches benches
COPY examples examples
RUN cargo build --release --locked

# The runtime image has no shell, so its links are made here.
COPY --from=runtime / /runtime
COPY scripts/stage-image ./
RUN ./stage-image target/release/headgate /runtime /staged

FROM runtime
COPY --from=build /staged /
# Numeric, so that Kubernetes can verify runAsNonRoot.
USER 65532:65532
# /json and /healthcheck; gRPC; the debug pages and /metrics.
EXPOSE 8080 8081 6070
# No ENTRYPOINT: existing deployments pass /bin/ratelimit as the command.
CMD ["/usr/bin/headgate"]
