FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /built

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates libssl3 zlib1g \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 10001 espial \
    && useradd --uid 10001 --gid espial --no-create-home --home-dir /var/lib/espial --shell /usr/sbin/nologin espial \
    && install --directory --owner espial --group espial --mode 700 /var/lib/espial
COPY --from=build /built/bin/espial /usr/local/bin/espial
COPY queries /usr/share/espial/queries
COPY demo /usr/share/espial/demo
COPY deploy /usr/share/espial/deploy
# A checkout may have been made under a strict umask.
RUN chmod -R a+rX /usr/share/espial

USER 10001:10001
WORKDIR /var/lib/espial
EXPOSE 7420
ENTRYPOINT ["espial"]
CMD ["--help"]
