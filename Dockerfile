ARG BASE=debian:trixie-slim
FROM ${BASE} AS build

RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates python3-venv
# Certificates for the download, if a proxy needs its own.
ARG SSL_CERT_FILE
COPY environment.yml /source/
COPY scripts/stack.sh scripts/rattler_install.py /source/scripts/
RUN sh /source/scripts/stack.sh /opt/venv && rm -rf /root/.cache
COPY pyproject.toml requirements.lock README.md COPYING COPYING.LESSER /source/
COPY fesplit /source/fesplit
RUN /opt/venv/bin/python -m pip install --no-cache-dir --constraint /source/requirements.lock /source

# The environment brings its own Python, MPI and C compiler.
FROM ${BASE}
COPY --from=build /opt/venv /opt/venv
COPY scripts/entrypoint.sh COPYING COPYING.LESSER /opt/fesplit/
COPY meshes /opt/fesplit/meshes
COPY demos /opt/fesplit/demos
RUN useradd --create-home --uid 1000 fesplit && install -d -m 1777 /data /cache

# The caches are open to any user, so that `docker run --user` works.
ENV PATH=/opt/venv/bin:$PATH XDG_CACHE_HOME=/cache MPLCONFIGDIR=/cache/matplotlib LANG=C.UTF-8
USER fesplit
WORKDIR /data
ENTRYPOINT ["sh", "/opt/fesplit/entrypoint.sh"]
CMD ["fesplit", "--help"]
