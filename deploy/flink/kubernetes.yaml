# A lasting Flink session cluster. See docs/flink.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: rulesel-flink
data:
  FLINK_PROPERTIES: |
    jobmanager.rpc.address: rulesel-jobmanager
    jobmanager.memory.process.size: 2g
    blob.server.port: 6124
    taskmanager.numberOfTaskSlots: 4
    taskmanager.memory.process.size: 17g
    taskmanager.memory.managed.size: 3g
    taskmanager.memory.task.off-heap.size: 8g
    restart-strategy.type: fixed-delay
    restart-strategy.fixed-delay.attempts: 4
    restart-strategy.fixed-delay.delay: 10 s
---
apiVersion: v1
kind: Service
metadata:
  name: rulesel-jobmanager
spec:
  selector: {app: rulesel-flink, component: jobmanager}
  ports:
    - {name: rpc, port: 6123}
    - {name: blob, port: 6124}
    - {name: rest, port: 8081}
---
# Flink runs any code that it is sent. Only these pods, and `kubectl port-forward`, reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: rulesel-flink
spec:
  podSelector:
    matchLabels: {app: rulesel-flink}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: rulesel-flink}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: rulesel-jobmanager
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: rulesel-flink, component: jobmanager}
  template:
    metadata:
      labels: {app: rulesel-flink, component: jobmanager}
    spec:
      containers:
        - name: jobmanager
          image: flink:1.20.3-java17
          args: [jobmanager]
          envFrom:
            - configMapRef: {name: rulesel-flink}
          readinessProbe:
            tcpSocket: {port: 8081}
          resources:
            requests: {cpu: "1", memory: 2Gi}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: rulesel-taskmanager
spec:
  replicas: 2
  selector:
    matchLabels: {app: rulesel-flink, component: taskmanager}
  template:
    metadata:
      labels: {app: rulesel-flink, component: taskmanager}
    spec:
      containers:
        - name: taskmanager
          image: flink:1.20.3-java17
          args: [taskmanager]
          envFrom:
            - configMapRef: {name: rulesel-flink}
          volumeMounts:
            - {name: shuffle, mountPath: /tmp}
          resources:
            requests: {cpu: "1", memory: 17Gi, ephemeral-storage: 100Gi}
        # Each TaskManager needs a pool of its own: workers of two would have the same names.
        - name: workers
          image: apache/beam_python3.11_sdk:2.77.0  # the Python and the Beam of the machine that submits
          args: ["--worker_pool"]
          envFrom:
            - secretRef: {name: rulesel-s3, optional: true}
          resources:
            requests: {cpu: "4", memory: 16Gi}
      volumes:
        - name: shuffle
          emptyDir: {}
