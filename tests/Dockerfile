# Lint, types and all tests, with Mininet and Open vSwitch. The live tests need a privileged container.
FROM debian:12-slim
WORKDIR /opt/hybridsdn
COPY . .
RUN mininet_scripts/setup.sh test
CMD [".ci/run"]
