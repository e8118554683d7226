"""The benchmarks time whole processes against the simulator and a throwaway PostgreSQL, all on loopback."""
