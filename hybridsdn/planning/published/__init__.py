"""The published methods and their baselines. docs/algorithms.md says where each departs from its paper."""
