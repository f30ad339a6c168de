# The default target is the router alone. `--target with-nats` adds a nats-server, which the router runs itself.
ARG RUST_IMAGE=rust:1.95-bookworm
ARG NATS_IMAGE=nats:2.15-alpine

FROM ${RUST_IMAGE} AS build
WORKDIR /src
COPY . .
# The image gets the program, the libraries that it links and the public CA certificates.
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --locked --release \
    && install -D target/release/stripe-router /image/usr/local/bin/stripe-router \
    && ldd target/release/stripe-router | grep -o '/[^ ]*' \
        | xargs cp --dereference --parents --target-directory /image /etc/ssl/certs/ca-certificates.crt \
    && install -d /image/config \
    && install -d -m 1777 /image/tmp \
    && install -d -m 700 -o 65532 -g 65532 /volume/data

FROM ${NATS_IMAGE} AS nats

FROM scratch AS base
COPY --from=build /image /
COPY LICENSE-APACHE LICENSE-MIT /usr/share/doc/stripe-router/
ENV PATH=/usr/local/bin
USER 65532:65532
# Mount the folder that holds routes.yml here. A mount of the file alone never sees a new version.
WORKDIR /config
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=5s --start-period=10s --retries=3 \
    CMD ["stripe-router", "healthcheck"]
ENTRYPOINT ["stripe-router"]
CMD ["serve"]

FROM base AS with-nats
COPY --from=nats /usr/local/bin/nats-server /usr/local/bin/
COPY --from=build --chown=65532:65532 /volume/ /
ENV WITH_NATS=true DATA_DIR=/data
VOLUME /data

FROM base AS router
