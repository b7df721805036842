FROM debian:12-slim AS base
WORKDIR /opt/hybridsdn
COPY . .

# Lint, types and all tests, with Mininet and Open vSwitch. It must run privileged.
FROM base AS tests
RUN mininet_scripts/setup.sh test
CMD [".ci/run"]

FROM base AS controller
RUN mininet_scripts/setup.sh --no-lab && useradd --system hybridsdn
ENV PATH=/opt/hybridsdn/.venv/bin:$PATH HYBRIDSDN_CONFIG=/opt/hybridsdn/deploy/config.yaml
USER hybridsdn
EXPOSE 6653 8080 6343/udp 2055/udp
CMD ["hybridsdn", "run"]
