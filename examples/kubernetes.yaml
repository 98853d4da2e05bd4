# Two replicas of the gateway, with tail sampling. Bring a Redis whose maxmemory-policy is noeviction, push the image of
# examples/Dockerfile, and put its name and your back end's address below. Then:
#
#   kubectl create secret generic spans-buffer --from-literal=REDIS_URL=redis://redis:6379 \
#     --from-literal=SPANS_BUFFER_BEARER_TOKEN="$(openssl rand -hex 16)" \
#     --from-literal=SPANS_BUFFER_METRICS_TOKEN="$(openssl rand -hex 16)"
#   kubectl create configmap spans-buffer --from-file=examples/sampling.yaml
#   kubectl apply --filename examples/kubernetes.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: spans-buffer
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: { app: spans-buffer }
  template:
    metadata:
      labels: { app: spans-buffer }
    spec:
      # The gateway is gone within 25 seconds of SIGTERM, and needs no preStop hook.
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: spans-buffer }
      containers:
        - name: gateway
          image: registry.example/spans-buffer:0.3.0
          args:
            - serve
            - --host=0.0.0.0
            - --grpc-port=4317
            - --shutdown-delay-ms=5000
            - --sampling=/etc/spans-buffer/sampling.yaml
            - --forward=http://traces.example:4317
            - --forward-protocol=grpc
          envFrom:
            - secretRef: { name: spans-buffer }
          ports:
            - { name: otlp-grpc, containerPort: 4317 }
            - { name: otlp-http, containerPort: 4318 }
          startupProbe:
            httpGet: { path: /livez, port: otlp-http }
            periodSeconds: 1
            failureThreshold: 30
          livenessProbe:
            httpGet: { path: /livez, port: otlp-http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /healthz, port: otlp-http }
            periodSeconds: 5
            timeoutSeconds: 3
          resources:
            requests: { cpu: '1', memory: 512Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: policies, mountPath: /etc/spans-buffer, readOnly: true }
      volumes:
        - name: policies
          configMap: { name: spans-buffer }
---
# Any replica takes any span, so an ordinary Service will do.
apiVersion: v1
kind: Service
metadata:
  name: spans-buffer
spec:
  selector: { app: spans-buffer }
  ports:
    - { name: otlp-grpc, port: 4317, targetPort: otlp-grpc, appProtocol: grpc }
    - { name: otlp-http, port: 4318, targetPort: otlp-http, appProtocol: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: spans-buffer
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: spans-buffer }
