"""Problem classes, scenario sources and file formats."""
