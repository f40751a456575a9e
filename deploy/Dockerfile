# From the repository's root: docker build -f deploy/Dockerfile -t ebdask:local .
FROM python:3.13-slim
RUN --mount=type=bind,target=/source pip install --no-cache-dir '/source[s3,delta]' \
    && useradd --create-home --uid 1000 ebdask \
    && install -d -o ebdask /data
USER 1000
WORKDIR /data
CMD ["ebdask", "--help"]
