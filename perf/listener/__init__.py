"""The Kafka listener against a real broker, by Kafka's own performance tools. `perf/run kafka` runs it."""
