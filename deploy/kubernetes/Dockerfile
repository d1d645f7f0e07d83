# Adds the Kubernetes client to the image that ../Dockerfile builds.
ARG IMAGE=ebbcache
FROM ${IMAGE}
USER root
RUN --mount=source=constraints.txt,target=/constraints.txt \
    pip install --no-cache-dir -c /constraints.txt kubernetes-asyncio
USER 10001
