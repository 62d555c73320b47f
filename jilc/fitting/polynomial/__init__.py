"""Models that are polynomial in past outputs and inputs."""
