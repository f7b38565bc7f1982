# Only the cluster's own pods, talglm's jobs and the Dask operator may reach the scheduler and the workers.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: talglm
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: talglm
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              dask.org/cluster-name: talglm
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: talglm
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
