"""Benchmarks and experiments. Run each from the project root: python -m experiments.NAME"""
