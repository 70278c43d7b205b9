"""How prices are found: the bus, the loop, the exact solver and the benchmarks."""
