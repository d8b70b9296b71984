# One daemon with its own volume. docs/deployment.md says how to make the secret, and the image with the policy.
apiVersion: v1
kind: Service
metadata:
  name: stopwise
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # a pod whose storage fails is not ready, and must still be scraped
  selector: { app: stopwise }
  ports:
    - { name: router, port: 5555 }
    - { name: pub, port: 5556 }
    - { name: metrics, port: 9108 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: stopwise
spec:
  serviceName: stopwise
  replicas: 1  # a key must always reach the same daemon
  selector:
    matchLabels: { app: stopwise }
  template:
    metadata:
      labels: { app: stopwise }
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 20
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: stopwise
          image: stopwise-policy:1
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          ports:
            - { name: router, containerPort: 5555 }
            - { name: pub, containerPort: 5556 }
            - { name: metrics, containerPort: 9108 }
          resources:
            requests: { cpu: 500m, memory: 512Mi }
            limits: { memory: 2Gi }
          startupProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
          volumeMounts:
            - { name: state, mountPath: /var/lib/stopwise }
            - { name: settings, mountPath: /etc/stopwise, readOnly: true }
            - { name: scratch, mountPath: /tmp }
      volumes:
        - name: settings
          secret:
            secretName: stopwise
            defaultMode: 0440
            items:
              - { key: stopwise.toml, path: stopwise.toml }
              - { key: server.key_secret, path: server.key_secret }
              - { key: producer.key, path: clients/producer.key }
        - name: scratch
          emptyDir: {}
  volumeClaimTemplates:
    - metadata: { name: state }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 5Gi }
