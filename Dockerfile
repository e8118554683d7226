FROM python:3.13-slim

COPY pyproject.toml README.md constraints.txt /source/
COPY kiwisync /source/kiwisync
COPY migrations /source/migrations
RUN pip install --no-cache-dir --constraint /source/constraints.txt /source \
    && rm -r /source \
    && useradd --uid 10001 --home-dir /data --create-home kiwisync

USER 10001
WORKDIR /data
EXPOSE 8000
ENTRYPOINT ["kiwisync"]
CMD ["sync"]
