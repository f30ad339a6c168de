apiVersion: apps/v1
kind: Deployment
metadata:
  name: stripe-router
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {app.kubernetes.io/name: stripe-router}
  template:
    metadata:
      labels: {app.kubernetes.io/name: stripe-router}
    spec:
      automountServiceAccountToken: false
      # A service named nats would otherwise add variables such as NATS_PORT.
      enableServiceLinks: false
      # More than the preStop sleep and SHUTDOWN_TIMEOUT together.
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: stripe-router}
      containers:
        - name: router
          image: stripe-router
          env:
            - name: NATS_PASSWORD
              valueFrom:
                secretKeyRef: {name: stripe-router, key: nats-password}
            - name: NATS_URL
              value: nats://router:$(NATS_PASSWORD)@nats-0.nats:4222,nats://nats-1.nats:4222,nats://nats-2.nats:4222
            - {name: NATS_REPLICAS, value: "3"}
            # Three quarters of max_file_store in nats.conf, which a cluster does not tell. Change both with the volumes.
            - {name: STREAM_MAX_BYTES, value: 13GiB}
            - {name: ROUTES_FILE, value: /config/routes/routes.yml}
            - {name: DESTINATIONS_DIR, value: /config/destinations}
            - {name: STRIPE_WEBHOOK_SECRET_FILE, value: /secrets/webhook-secret}
            - {name: ADMIN_TOKEN_FILE, value: /secrets/admin-token}
            - {name: LISTEN_ADDR, value: "0.0.0.0:8080"}
            - {name: ADMIN_ADDR, value: "0.0.0.0:8081"}
            # Longer than most ingress controllers keep an idle connection.
            - {name: HEADER_TIMEOUT, value: 100s}
          ports:
            - {name: webhook, containerPort: 8080}
            - {name: admin, containerPort: 8081}
          # /livez does not depend on NATS, since restarting a router does not mend NATS.
          startupProbe:
            httpGet: {path: /livez, port: webhook}
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /livez, port: webhook}
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /healthcheck, port: webhook}
            periodSeconds: 2
            timeoutSeconds: 2
          lifecycle:
            # The pod leaves the service before it stops listening. Needs Kubernetes 1.30.
            preStop:
              sleep: {seconds: 5}
          resources:
            requests: {cpu: 50m, memory: 64Mi}
            limits: {memory: 384Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          # None has a subPath, with which a file would never be updated.
          volumeMounts:
            - {name: routes, mountPath: /config/routes, readOnly: true}
            - {name: destinations, mountPath: /config/destinations, readOnly: true}
            - {name: secrets, mountPath: /secrets, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: routes
          configMap: {name: stripe-router-routes}
        - name: destinations
          configMap: {name: stripe-router-destinations}
        - name: secrets
          # 288 is 0440.
          secret: {secretName: stripe-router, defaultMode: 288}
        # For `backfill`.
        - name: tmp
          emptyDir: {}
---
# Point your Ingress or Gateway at this service.
apiVersion: v1
kind: Service
metadata:
  name: stripe-router
spec:
  selector: {app.kubernetes.io/name: stripe-router}
  ports:
    - {name: webhook, port: 80, targetPort: webhook}
---
# The console and the metrics, which are needed most while the routers are not ready.
apiVersion: v1
kind: Service
metadata:
  name: stripe-router-admin
spec:
  publishNotReadyAddresses: true
  sessionAffinity: ClientIP
  selector: {app.kubernetes.io/name: stripe-router}
  ports:
    - {name: admin, port: 8081, targetPort: admin}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: stripe-router
spec:
  maxUnavailable: 1
  # While NATS is down no router is ready, which must not keep a node from being drained.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: stripe-router}
