# One image for the scheduler, the workers and the job, so that their versions match.
# From the top of the repository: docker build --file deploy/Dockerfile --tag talglm:0.3.0 .
ARG BASE=python:3.11-slim

FROM $BASE AS build
# All that the command can use. A shorter list gives a smaller image.
ARG EXTRAS=delta,excel,iceberg,plot,s3,sql
WORKDIR /source
COPY . .
# For a private index, pass --secret id=pip-config,src=pip.conf. Neither secret is needed, or stays in a layer.
RUN --mount=type=secret,id=pip-config,target=/etc/pip.conf --mount=type=secret,id=pip-cert \
    python -m venv /opt/talglm \
    && /opt/talglm/bin/pip install --no-cache-dir --constraint constraints.txt ".[$EXTRAS]"

FROM $BASE
COPY --from=build /opt/talglm /opt/talglm
RUN useradd --uid 10001 --create-home talglm
# The caches go to /tmp, since the root may be read-only, and the user may be one without a home.
ENV PATH=/opt/talglm/bin:$PATH NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib
USER 10001
WORKDIR /home/talglm
CMD ["talglm", "--help"]
