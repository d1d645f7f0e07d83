# Apply this with either standalone.yaml or cluster.yaml.
apiVersion: v1
kind: ServiceAccount
metadata: {name: ebbcache}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: ebbcache}
rules:
  - apiGroups: [apps]
    resources: [statefulsets/scale]
    verbs: [get, patch]
    resourceNames: [ebbcache-pool]
  - apiGroups: [""]
    resources: [pods]
    verbs: [get, delete]
    # One for each instance up to pool.max_instances.
    resourceNames:
      - ebbcache-pool-0
      - ebbcache-pool-1
      - ebbcache-pool-2
      - ebbcache-pool-3
      - ebbcache-pool-4
      - ebbcache-pool-5
      - ebbcache-pool-6
      - ebbcache-pool-7
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: ebbcache}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: ebbcache}
subjects: [{kind: ServiceAccount, name: ebbcache}]
---
apiVersion: v1
kind: Service
metadata: {name: ebbcache}
spec:
  selector: {app: ebbcache, serves: clients}
  ports: [{name: redis, port: 6379, targetPort: redis}]
---
apiVersion: v1
kind: Service
metadata: {name: ebbcache-pool}
spec:
  clusterIP: None
  # DNS remembers a failed look-up, so a pod has its name from the start.
  publishNotReadyAddresses: true
  selector: {app: ebbcache-pool}
  ports: [{name: redis, port: 6379}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: ebbcache-pool}
spec:
  podSelector: {matchLabels: {app: ebbcache-pool}}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {matchLabels: {app: ebbcache}}
        - podSelector: {matchLabels: {app: ebbcache-pool}}
