# One monitor, whose policies are on its own volume. docs/deployment.md says how to make the secret and the image.
apiVersion: v1
kind: Service
metadata:
  name: stopwise-monitor
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # a pod whose storage fails is not ready, and must still be scraped
  selector: { app: stopwise-monitor }
  ports:
    - { name: metrics, port: 9108 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: stopwise-monitor
spec:
  serviceName: stopwise-monitor
  replicas: 1  # for a pair or a split fleet, make a second StatefulSet: docs/prometheus.md says how
  selector:
    matchLabels: { app: stopwise-monitor }
  template:
    metadata:
      labels: { app: stopwise-monitor }
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 20
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: stopwise-monitor
          image: stopwise:0.1.0
          args: [monitor, --config, /etc/stopwise/monitor.toml]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          ports:
            - { name: metrics, containerPort: 9108 }
          resources:  # for 10,000 series, which peak under 1 GB while they are fitted on one core
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 1536Mi }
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
            secretName: stopwise-monitor
            defaultMode: 0440
        - name: scratch
          emptyDir: {}
  volumeClaimTemplates:
    - metadata: { name: state }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 5Gi }  # two weeks of 10,000 series by the minute take under 2 GB
