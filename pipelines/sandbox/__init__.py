"""A simulated plant and a stand-in historian, for the demo, tests and benchmarks."""
