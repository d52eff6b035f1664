"""Seeded studies of power, false discoveries and the quality of knockoffs.

A study is a module with `PARTS`, the names that `--only` chooses among, and `run(options)`, which yields
Markdown tables. It may add `NEED_DATA`, the parts that read `--data`, and `add_arguments(parser)`.
"""
