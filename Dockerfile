FROM python:3.11.13-slim-bookworm AS build
WORKDIR /src
COPY . .
RUN python -m venv /opt/imcd && /opt/imcd/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11.13-slim-bookworm
RUN useradd --uid 10001 --user-group --create-home --home-dir /var/lib/imcd --shell /usr/sbin/nologin imcd
COPY --from=build /opt/imcd /opt/imcd
ENV PATH=/opt/imcd/bin:$PATH PYTHONUNBUFFERED=1 OPENBLAS_NUM_THREADS=1
# By number, so that an orchestrator can tell that it is not root.
USER 10001:10001
WORKDIR /var/lib/imcd
EXPOSE 8080
ENTRYPOINT ["imcd"]
CMD ["serve", "--config", "/etc/imcd/imcd.toml"]
