# One image for the scheduler, the workers and the job, so that their versions match.
# From the top of the repository: docker build --file deploy/Dockerfile --tag talglm:0.3.0 .
FROM python:3.11-slim AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/talglm \
    && /opt/talglm/bin/pip install --no-cache-dir --constraint constraints.txt ".[s3]"

FROM python:3.11-slim
COPY --from=build /opt/talglm /opt/talglm
RUN useradd --uid 10001 --create-home talglm
# The install is read-only, so the compiled kernels are cached elsewhere.
ENV PATH=/opt/talglm/bin:$PATH NUMBA_CACHE_DIR=/tmp/numba
USER 10001
WORKDIR /home/talglm
CMD ["talglm", "--help"]
