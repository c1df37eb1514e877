"""The figures, tables and benchmarks of the docs. Run each as `python -m experiments.NAME`."""
