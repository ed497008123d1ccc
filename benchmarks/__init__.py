"""Speed and accuracy on public models. `python -m benchmarks --help` lists the sections."""
