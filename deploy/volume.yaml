# Problems, checkpoints and results. Only the head mounts it.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: scenarist-data
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: { storage: 20Gi }
