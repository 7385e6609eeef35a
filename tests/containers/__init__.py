"""Tests that need a Docker engine. `make test-docker` runs them, and `make test` does not."""
