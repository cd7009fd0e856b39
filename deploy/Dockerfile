# Two images: `worker` for Flink and Dataflow, and `template`, which adds the Flex Template launcher. In the checkout:
#   docker build -f deploy/Dockerfile --target worker -t rulesel-worker .
# Python's minor version and Beam's version must be those of the machine that submits jobs.
ARG PYTHON_VERSION=3.11
ARG BEAM_VERSION=2.77.0
ARG LAUNCHER_IMAGE=gcr.io/dataflow-templates-base/python311-template-launcher-base:latest

FROM ${LAUNCHER_IMAGE} AS launcher

FROM apache/beam_python${PYTHON_VERSION}_sdk:${BEAM_VERSION} AS worker
ARG BEAM_VERSION
WORKDIR /opt/rulesel
COPY . source
RUN pip install --no-cache-dir "./source[dataflow,s3]" "apache-beam==${BEAM_VERSION}" && rm -r source
# The entry point stays Beam's /opt/apache/beam/boot.

FROM worker AS template
COPY --from=launcher /opt/google/dataflow/python_template_launcher /opt/google/dataflow/python_template_launcher
COPY deploy/dataflow/template.py /opt/rulesel/template.py
ENV FLEX_TEMPLATE_PYTHON_PY_FILE=/opt/rulesel/template.py
