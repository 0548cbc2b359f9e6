"""The benchmark's driver. It starts servers with the tests' harness, and loads them with benches/load."""
