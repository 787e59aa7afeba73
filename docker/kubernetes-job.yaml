# A fit on one GPU, which resumes when its pod is evicted. Set the image and the URLs, then:
#   kubectl apply -f docker/kubernetes-job.yaml
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: anova-gpu-state
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 10Gi
---
apiVersion: batch/v1
kind: Job
metadata:
  name: anova-gpu-fit
spec:
  backoffLimit: 4
  podFailurePolicy:
    rules:
      # An eviction or a preemption does not count as a failure.
      - action: Ignore
        onPodConditions:
          - {type: DisruptionTarget, status: "True"}
      # A wrong option would be wrong again.
      - action: FailJob
        onExitCodes: {containerName: fit, operator: In, values: [2]}
  template:
    spec:
      restartPolicy: Never # the Job starts a new pod, by the policy above
      terminationGracePeriodSeconds: 120 # to write the checkpoint
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      containers:
        - name: fit
          image: anova-gpu:cuda
          args:
            - fit
            - s3://bucket/rows
            - --target=y
            - --device=cuda
            - --checkpoint=/state/fit.state
            - --scratch=/state
            - --out=s3://bucket/model.anova
            - --json
          env:
            - {name: ANOVA_GPU_CACHE, value: /state/cache}
          envFrom:
            # AWS_ACCESS_KEY_ID and the like, unless the pod has an identity of its own.
            - secretRef: {name: object-store, optional: true}
          resources:
            requests: {cpu: "4", memory: 16Gi}
            limits: {cpu: "8", memory: 16Gi, nvidia.com/gpu: 1}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true}
          volumeMounts:
            - {name: state, mountPath: /state}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: state
          persistentVolumeClaim: {claimName: anova-gpu-state}
        - name: tmp
          emptyDir: {}
