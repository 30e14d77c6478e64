"""The commands behind the manual's figures: `python -m benchmarks.NAME`, from the repository's root."""
