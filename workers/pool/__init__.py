"""The pool, which calls a method on every shard of scenarios, in this process or on Ray's workers."""
