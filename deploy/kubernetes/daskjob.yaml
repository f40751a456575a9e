# Needs the Dask operator, which sets DASK_SCHEDULER_ADDRESS and removes the cluster afterwards.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: ebdask
spec:
  job:
    spec:
      restartPolicy: Never
      containers:
        - name: job
          image: &image ebdask:local
          args: [ebdask, refresh, /job/job.toml, --min-workers, "4", --connect-timeout, "300"]
          envFrom: &credentials
            - secretRef: {name: ebdask-storage}
          volumeMounts:
            - {name: job, mountPath: /job}
      volumes:
        - name: job
          configMap: {name: ebdask-job}
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          containers:
            - name: worker
              image: *image
              # Without its own limit, a worker gets only its threads' share of the pod's memory.
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4", --memory-limit, 8GiB]
              envFrom: *credentials
              resources:
                requests: {cpu: "4", memory: 8Gi}
                limits: {memory: 8Gi}
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: ebdask
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
