# A standing cluster for `scenarist job submit`. KubeRay makes the token, in a Secret named like the cluster.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: scenarist
spec:
  rayVersion: "2.61.0"
  authOptions:
    mode: token
  enableInTreeAutoscaling: true
  headGroupSpec:
    rayStartParams:
      num-cpus: "0" # masters run here, and workers elsewhere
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
              - { name: SCENARIST_START_SECONDS, value: "600" } # time for the cluster to grow
            ports:
              - { name: gcs-server, containerPort: 6379 }
              - { name: dashboard, containerPort: 8265 }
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
      replicas: 1
      minReplicas: 1
      maxReplicas: 16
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
