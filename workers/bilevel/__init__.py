"""The solution of followers' problems at a given decision of the leader."""
