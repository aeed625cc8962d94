"""Running a solve inside a Ray cluster, through its Jobs API."""
