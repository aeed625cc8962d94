"""The workers' part in the interior-point method for two-stage programs: the scenarios' blocks."""
