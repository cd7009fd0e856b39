# A lasting Flink cluster on one host. See docs/flink.md.
#   RULESEL_SHARED=/data docker compose -f deploy/flink/compose.yaml up --detach
name: rulesel-flink

x-flink: &flink
  image: flink:1.20.3-java17
  restart: unless-stopped
  environment:
    FLINK_PROPERTIES: |
      jobmanager.rpc.address: jobmanager
      jobmanager.memory.process.size: 2g
      taskmanager.numberOfTaskSlots: 2
      taskmanager.memory.process.size: 10g
      taskmanager.memory.managed.size: 1536m
      taskmanager.memory.task.off-heap.size: 4g
      restart-strategy.type: fixed-delay
      restart-strategy.fixed-delay.attempts: 4
      restart-strategy.fixed-delay.delay: 10 s

# Each TaskManager needs a pool of its own, on its own localhost: workers of two would have the same names.
x-workers: &workers
  image: apache/beam_python3.11_sdk:2.77.0  # the Python and the Beam of the machine that submits
  command: ["--worker_pool"]
  restart: unless-stopped
  volumes:
    - ${RULESEL_SHARED:?the folder for scratch and output}:${RULESEL_SHARED}

services:
  jobmanager:
    <<: *flink
    command: ["jobmanager"]
    # It runs any code that it is sent, so it is published on loopback only.
    ports: ["127.0.0.1:8081:8081"]
  taskmanager-1:
    <<: *flink
    command: ["taskmanager"]
    depends_on: [jobmanager]
  workers-1:
    <<: *workers
    network_mode: service:taskmanager-1
  taskmanager-2:
    <<: *flink
    command: ["taskmanager"]
    depends_on: [jobmanager]
  workers-2:
    <<: *workers
    network_mode: service:taskmanager-2
