# Apply in a namespace that holds only ebdask. XGBoost's workers connect to each other on
# arbitrary ports and outside Dask's TLS, so the namespace is the boundary.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ebdask
spec:
  podSelector: {}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {}
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
      ports:
        - {port: 8786, protocol: TCP}
        - {port: 8787, protocol: TCP}
