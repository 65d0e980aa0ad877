"""The command line, the simulator and the benchmarks. The car needs none of them."""
