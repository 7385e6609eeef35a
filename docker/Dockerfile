# From the repository's root: docker build -f docker/Dockerfile -t rmcserve .

# The core is linked in the first and runs in the second, whose C library must be no older.
ARG RUST_IMAGE=rust:1-slim-bookworm
ARG PYTHON_IMAGE=python:3.11-slim-bookworm


# Later stages copy only the lists, so the rest of pyproject.toml can change without a new download.
FROM ${PYTHON_IMAGE} AS requirements
COPY pyproject.toml /
RUN python -c "import tomllib; \
file = tomllib.load(open('/pyproject.toml', 'rb')); project = file['project']; \
print(*file['build-system']['requires'], sep='\n', file=open('/build.txt', 'w')); \
print(*project['dependencies'], *project['optional-dependencies']['cluster'], sep='\n', file=open('/run.txt', 'w'))"


FROM ${PYTHON_IMAGE} AS maturin
COPY --from=requirements /build.txt /
RUN python -m venv /maturin && /maturin/bin/pip install --no-cache-dir --only-binary :all: -r /build.txt


FROM ${PYTHON_IMAGE} AS dependencies
COPY --from=requirements /run.txt /
RUN python -m venv /opt/rmcserve && /opt/rmcserve/bin/pip install --no-cache-dir --only-binary :all: -r /run.txt


# maturin is one binary, and needs no interpreter for an abi3 wheel.
FROM ${RUST_IMAGE} AS wheel
COPY --from=maturin /maturin/bin/maturin /usr/local/bin/
WORKDIR /source
# Three builds, so that each change repeats only what follows it: the dependencies, the core, the Python files.
COPY Cargo.toml Cargo.lock LICENSE ./
RUN mkdir rust && touch rust/lib.rs README.md \
    && maturin build --release --locked --features python --compatibility linux \
    && cargo clean --release --package rmcserve
COPY rust rust
RUN maturin build --release --locked --features python --compatibility linux
COPY pyproject.toml README.md ./
COPY rmcserve rmcserve
RUN maturin build --release --locked --compatibility linux --out /wheel


FROM dependencies AS package
COPY --from=wheel /wheel /wheel
RUN /opt/rmcserve/bin/pip install --no-cache-dir --no-deps --root /package /wheel/*.whl


FROM ${PYTHON_IMAGE}
LABEL org.opencontainers.image.title="rmcserve" org.opencontainers.image.licenses="MIT"
RUN groupadd --gid 10001 rmcserve \
    && useradd --uid 10001 --gid 10001 --no-log-init --no-create-home --home-dir /tmp --shell /usr/sbin/nologin rmcserve \
    && install --directory --owner 10001 --group 10001 --mode 700 /data
COPY --from=dependencies /opt/rmcserve /opt/rmcserve
COPY --from=package /package/opt/rmcserve /opt/rmcserve
COPY docker/healthcheck.py /opt/rmcserve/
# A checkout made under a strict umask would leave it unreadable.
RUN chmod 644 /opt/rmcserve/healthcheck.py
ENV PATH=/opt/rmcserve/bin:$PATH RMCSERVE_HOST=0.0.0.0 RMCSERVE_PORT=8000 RMCSERVE_DATA_DIR=/data
# By number, so that an orchestrator can tell that it is not root.
USER 10001:10001
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=10s --start-period=60s CMD ["python", "-IS", "/opt/rmcserve/healthcheck.py"]
CMD ["rmcserve", "serve"]
