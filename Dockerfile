# The build image's Debian must be no newer than the runtime image's, as the binary links to its C library.
ARG BUILD_IMAGE=docker.io/library/rust:1.95-trixie
ARG RUNTIME_IMAGE=gcr.io/distroless/cc-debian13:nonroot

FROM ${RUNTIME_IMAGE} AS runtime

# The compiler runs natively and cross-compiles, which is far quicker than emulating it.
FROM --platform=${BUILDPLATFORM} ${BUILD_IMAGE} AS build
ARG TARGETARCH
# A Cargo profile. `dev` builds several times faster, and runs several times slower.
ARG PROFILE=release
WORKDIR /src
COPY scripts/build-binary ./
RUN ./build-binary toolchain "${TARGETARCH}"

# The dependencies have a layer of their own, which an edit to src/ leaves cached.
COPY Cargo.toml Cargo.lock build.rs ./
COPY .cargo .cargo
COPY proto proto
RUN ./build-binary dependencies "${TARGETARCH}" "${PROFILE}"

COPY scripts/gather-licences ./
COPY src src
RUN ./build-binary headgate "${TARGETARCH}" "${PROFILE}"

# The runtime image has no shell, so its links are made here.
COPY --from=runtime / /runtime
COPY scripts/stage-image ./
RUN ./stage-image headgate /runtime /staged

# For the binary alone: docker build --target binary --output FOLDER .
FROM scratch AS binary
COPY --from=build /src/headgate /src/THIRD-PARTY-LICENSES /

FROM runtime
COPY --from=build /staged /
COPY --from=build /src/THIRD-PARTY-LICENSES /usr/share/doc/headgate/
COPY LICENSE /usr/share/doc/headgate/
# Numeric, so that Kubernetes can verify runAsNonRoot.
USER 65532:65532
# /json and /healthcheck; gRPC; the debug pages and /metrics.
EXPOSE 8080 8081 6070
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["/usr/bin/headgate", "health"]
# It also takes one of its other names, such as /bin/ratelimit, as the first argument.
ENTRYPOINT ["/usr/bin/headgate"]
