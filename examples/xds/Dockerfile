ARG PYTHON_IMAGE=docker.io/library/python:3.13-slim-trixie

FROM ${PYTHON_IMAGE}
WORKDIR /app
COPY requirements.txt ./
RUN pip install --no-cache-dir -r requirements.txt
COPY management_server.py rate_limit_config.py ./
USER 65532:65532
EXPOSE 18000
CMD ["python", "management_server.py", "--listen", "0.0.0.0:18000", "/rules"]
