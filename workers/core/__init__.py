"""What every family's shards share: kernel compilation, tolerances, clocks and memory limits."""
