# A refresh in one pod. To use a standing cluster, set DASK_SCHEDULER_ADDRESS.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: ebdask-refresh
spec:
  schedule: "17 * * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      activeDeadlineSeconds: 3300
      podFailurePolicy:
        rules:
          # Bad input and a closed gate will not pass on a second try.
          - action: FailJob
            onExitCodes: {operator: In, values: [2, 4]}
          # A dead pod's claim on the lake holds until its lease ends. Waiting for that is no failure.
          - action: Ignore
            onExitCodes: {operator: In, values: [3]}
      template:
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          securityContext: {runAsNonRoot: true}
          containers:
            - name: refresh
              image: ebdask:local
              args: [ebdask, refresh, /job/job.toml, --lease, "60"]
              envFrom:
                - secretRef: {name: ebdask-storage}
              resources:
                requests: {cpu: "2", memory: 4Gi}
                # Dask takes its number of threads from this limit, or else from the node's cores.
                limits: {cpu: "2", memory: 4Gi}
              volumeMounts:
                - {name: job, mountPath: /job}
          volumes:
            - name: job
              configMap: {name: ebdask-job}
