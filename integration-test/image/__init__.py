"""The test of the container image and the compose file, which scripts/test-image runs."""
