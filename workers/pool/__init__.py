"""The pool: calls one method on every shard, wherever the shards live."""
