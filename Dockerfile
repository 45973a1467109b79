# UNTESTED: this image has never been built. docs/installing.md says how to run it.
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --profile dist --locked

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --uid 953 windrose \
    && install -d -o windrose /var/lib/windrose
COPY --from=build /source/target/dist/windrose /usr/local/bin/
USER windrose
VOLUME /var/lib/windrose
EXPOSE 53/udp 53/tcp
ENTRYPOINT ["windrose"]
CMD ["serve"]
