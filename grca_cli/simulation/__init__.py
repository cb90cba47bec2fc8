"""Made-up scenes and libraries, which methods, tests and benchmarks share."""
