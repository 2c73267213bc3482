ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
RUN python3 -m venv /opt/farlink
WORKDIR /source
# Where scripts/offline-images has gathered wheels, pip installs from those and from nowhere else.
COPY wheels wheels
COPY pyproject.toml constraints.txt README.md ./
COPY shared shared
COPY services services
RUN if ls wheels/*.whl >/dev/null 2>&1; then printf '[global]\nno-index = true\nfind-links = /source/wheels\n' >/etc/pip.conf; fi \
    && /opt/farlink/bin/pip install --quiet --no-cache-dir --constraint constraints.txt '.[pictures]'
# Plug-ins go here; see examples/parity/Dockerfile.lines.

FROM ${BASE_IMAGE}
RUN useradd --uid 10001 --create-home farlink
COPY --from=build /opt/farlink /opt/farlink
ENV PATH=/opt/farlink/bin:$PATH FARLINK_HOST=0.0.0.0
USER 10001
WORKDIR /home/farlink
# On another kind of processor these kernels are passed over, and compiled again on first use.
ARG COMPILED_CODES
RUN python -c 'import sys, farlink.bus.compiling as compiling; compiling.warm_up_codes(sys.argv[1:])' $COMPILED_CODES
EXPOSE 8000
CMD ["python", "-m", "farlink_services.gateway"]
