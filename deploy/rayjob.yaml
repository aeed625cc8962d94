# One solve on a cluster of its own. If the head is lost, a new cluster resumes from the checkpoint.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: scenarist-solve
spec:
  entrypoint: >-
    scenarist solve /data/problem --address auto --workers 8
    --checkpoint /data/checkpoint --output /data/result.json
  backoffLimit: 3
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    headGroupSpec:
      rayStartParams:
        num-cpus: "0" # the master runs here, and workers elsewhere
      template:
        spec:
          securityContext: &user
            runAsNonRoot: true
            runAsUser: 1000
            fsGroup: 1000
          containers:
            - name: head
              image: &image scenarist:0.1.0
              securityContext: &confined
                allowPrivilegeEscalation: false
                capabilities: { drop: [ALL] }
              env:
                - { name: SCENARIST_START_SECONDS, value: "600" } # time for lost pods to come back
                - { name: RAY_JOB_STOP_WAIT_TIME_S, value: "30" } # time for a last checkpoint
              resources:
                requests: &head { cpu: "2", memory: 8Gi }
                limits: *head
              volumeMounts:
                - { name: data, mountPath: /data }
          volumes:
            - name: data
              persistentVolumeClaim: { claimName: scenarist-data }
    workerGroupSpecs:
      - groupName: workers # these pods may be pre-empted
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams: {}
        template:
          spec:
            securityContext: *user
            containers:
              - name: worker
                image: *image
                securityContext: *confined
                resources:
                  requests: &worker { cpu: "4", memory: 8Gi }
                  limits: *worker
