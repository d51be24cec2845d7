# `docker/swarm image` stages the binary and its libraries, and builds this.
FROM scratch
COPY root /
COPY --chown=10001:10001 data /data
USER 10001:10001
ENV PATH=/bin SPORES_HOME=/data
ENV SPORES_LISTEN=/ip4/0.0.0.0/tcp/4001,/ip4/0.0.0.0/udp/4001/quic-v1,/ip6/::/tcp/4001,/ip6/::/udp/4001/quic-v1
VOLUME /data
EXPOSE 4001/tcp 4001/udp
HEALTHCHECK --interval=10s --timeout=5s CMD ["spores", "status", "--check"]
ENTRYPOINT ["spores"]
CMD ["node"]
