# For `ray up`, on AWS: an on-demand head and spot workers. It installs the wheel in ./dist on every node.
cluster_name: scenarist
auth_mode: token
max_workers: 16
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: { CPU: 0 } # masters run here, and workers elsewhere
    node_config:
      InstanceType: m6i.xlarge
  worker:
    min_workers: 1
    max_workers: 16
    resources: {}
    node_config:
      InstanceType: c6i.2xlarge
      InstanceMarketOptions: { MarketType: spot }

file_mounts:
  ~/wheels: ./dist

setup_commands:
  - python3 -m pip install --user uv
  - python3 -m uv venv --python 3.11 --allow-existing ~/scenarist-env
  - python3 -m uv pip install --python ~/scenarist-env boto3 ~/wheels/scenarist-*.whl
  - grep -q scenarist-env ~/.bashrc || echo 'export PATH=~/scenarist-env/bin:$PATH' >> ~/.bashrc
head_setup_commands: []
worker_setup_commands: []

# The dashboard stays on the head's loopback; `ray dashboard` reaches it through SSH.
head_start_ray_commands:
  - >-
    ulimit -n 65536; SCENARIST_START_SECONDS=900 ray start --head --port=6379 --object-manager-port=8076
    --autoscaling-config=~/ray_bootstrap_config.yaml --disable-usage-stats
worker_start_ray_commands:
  - ulimit -n 65536; ray start --address="$RAY_HEAD_IP:6379" --object-manager-port=8076 --disable-usage-stats
