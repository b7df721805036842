# The controller. tests/Dockerfile has the image that runs the tests.
FROM debian:12-slim AS python
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3 \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/*

FROM python AS build
RUN apt-get update && apt-get install -y --no-install-recommends python3-pip python3-venv
WORKDIR /source
COPY setup.cfg pyproject.toml requirements.lock README.md ./
COPY apps apps
COPY topologies topologies
COPY hybridsdn hybridsdn
ENV VENV=/opt/hybridsdn/.venv
RUN python3 -m venv --without-pip $VENV \
    && pip --python $VENV/bin/python install --no-cache-dir --no-compile --constraint requirements.lock '.[ryu]'
# Nothing here uses the libraries' tests, C sources and type stubs, or PuLP's CBC solver. fontTools works without
# its compiled parts. Bytecode is made only for what the controller and the solver import.
RUN cd $VENV/lib/python3*/site-packages \
    && find . -type d -name tests -prune -exec rm -r {} + \
    && find . -type f -regex '.*\.\(c\|h\|a\|pxd\|pyx\|pyi\)' -delete \
    && find fontTools -name '*.so' -delete \
    && rm -rf pulp/solverdir/cbc \
    && $VENV/bin/python -c 'import hybridsdn.cli.main, hybridsdn.apps.optimizer, hybridsdn.api'

FROM python AS controller
RUN useradd --system hybridsdn && install -d -o hybridsdn /var/lib/hybridsdn
COPY --from=build /opt/hybridsdn /opt/hybridsdn
WORKDIR /opt/hybridsdn
COPY deploy/config.yaml deploy/
ENV PATH=/opt/hybridsdn/.venv/bin:$PATH HYBRIDSDN_CONFIG=/opt/hybridsdn/deploy/config.yaml \
    STATE_DIRECTORY=/var/lib/hybridsdn
USER hybridsdn
EXPOSE 6653 8080 6343/udp 2055/udp
CMD ["hybridsdn", "run"]
