# Three agents that find each other through a headless service. First:
#   kubectl create secret generic rumorwire \
#     --from-literal=key="$(rumorwire keygen)" --from-literal=password="$(rumorwire keygen)"
apiVersion: v1
kind: Service
metadata:
  name: rumorwire-peers
spec:
  clusterIP: None
  # A pod is ready only once it has met another, so unready pods must be in DNS too.
  publishNotReadyAddresses: true
  selector:
    app: rumorwire
  ports:
    - name: peer
      port: 7460
---
apiVersion: v1
kind: Service
metadata:
  name: rumorwire
spec:
  selector:
    app: rumorwire
  ports:
    - name: redis
      port: 7461
    - name: http
      port: 7462
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: rumorwire
spec:
  serviceName: rumorwire-peers
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app: rumorwire
  template:
    metadata:
      labels:
        app: rumorwire
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 15
      securityContext:
        runAsNonRoot: true
        fsGroup: 7460
        fsGroupChangePolicy: OnRootMismatch
      containers:
        - name: agent
          image: rumorwire # built from packaging/Dockerfile; give it your registry's name
          imagePullPolicy: IfNotPresent
          args:
            - agent
            - --name=$(POD_NAME)
            - --advertise=$(POD_IP)
            - --join=rumorwire-peers
            - --subscriber-counts=cluster
            - --data-dir=/data/rumorwire
            - --log-format=json
          env:
            - name: POD_NAME
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - name: POD_IP
              valueFrom: { fieldRef: { fieldPath: status.podIP } }
            - name: RUMORWIRE_KEY
              valueFrom: { secretKeyRef: { name: rumorwire, key: key } }
            - name: RUMORWIRE_PASSWORD
              valueFrom: { secretKeyRef: { name: rumorwire, key: password } }
          ports:
            - { name: peer, containerPort: 7460 }
            - { name: redis, containerPort: 7461 }
            - { name: http, containerPort: 7462 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
          resources:
            requests: { cpu: 50m, memory: 128Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 4Gi }
