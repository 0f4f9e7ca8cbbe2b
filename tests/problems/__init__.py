"""Problems that the tests, the benchmarks and the notebooks share."""
