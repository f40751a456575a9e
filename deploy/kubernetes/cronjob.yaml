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
      template:
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          securityContext: {runAsNonRoot: true}
          containers:
            - name: refresh
              image: ebdask:local
              args: [ebdask, refresh, /job/job.toml]
              envFrom:
                - secretRef: {name: ebdask-storage}
              resources:
                requests: {cpu: "2", memory: 4Gi}
                limits: {memory: 4Gi}
              volumeMounts:
                - {name: job, mountPath: /job}
          volumes:
            - name: job
              configMap: {name: ebdask-job}
