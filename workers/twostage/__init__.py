"""Second-stage problems: solving them and turning the answers into cuts."""
