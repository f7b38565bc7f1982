# One fit on the cluster of cluster.yaml. A new pod resumes from the checkpoint.
apiVersion: batch/v1
kind: Job
metadata:
  name: talglm-fit
spec:
  backoffLimit: 4
  podFailurePolicy:
    rules:
      - action: FailJob  # a bad flag, bad data, no estimate or no memory: a retry would end the same way
        onExitCodes: {containerName: fit, operator: In, values: [2, 3, 4]}
      - action: Ignore  # an eviction does not count as a try
        onPodConditions:
          - {type: DisruptionTarget, status: "True"}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: talglm
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      volumes:
        - {name: tmp, emptyDir: {}}
      containers:
        - name: fit
          image: talglm:0.3.0
          args:
            - talglm
            - fit
            - s3://my-bucket/data/
            - --formula=y ~ .
            - --family=binomial
            - --scheduler=tcp://talglm-scheduler:8786
            - --timeout=5m
            - --checkpoint=s3://my-bucket/models/fit.checkpoint
            - --out=s3://my-bucket/models/model.json
            - --report=/dev/termination-log
            - --json
          envFrom:
            - secretRef: {name: talglm-storage, optional: true}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
