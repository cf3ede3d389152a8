ARG BASE=debian:trixie-slim
FROM ${BASE}

# FEniCSx and the reaction kernels compile C at run time.
RUN apt-get update \
    && apt-get install -y --no-install-recommends gcc libc6-dev python3 python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml requirements.lock README.md COPYING COPYING.LESSER /opt/fesplit/
COPY fesplit /opt/fesplit/fesplit
COPY meshes /opt/fesplit/meshes
COPY demos /opt/fesplit/demos
RUN python3 -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir --constraint /opt/fesplit/requirements.lock \
        "/opt/fesplit[binary]" \
    && rm -rf /opt/fesplit/build /opt/fesplit/fesplit /opt/fesplit/*.egg-info \
    && useradd --create-home --uid 1000 fesplit \
    && install -d -m 1777 /data /cache
COPY scripts/entrypoint.sh /opt/fesplit/

# The caches are open to any user, so that `docker run --user` works.
ENV PATH=/opt/venv/bin:$PATH XDG_CACHE_HOME=/cache MPLCONFIGDIR=/cache/matplotlib LANG=C.UTF-8
USER fesplit
WORKDIR /data
ENTRYPOINT ["sh", "/opt/fesplit/entrypoint.sh"]
CMD ["fesplit", "--help"]
